"""Minimisation over Mⁿ by Pymanopt."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.forms.assembler import Assembly, assemble
from gfe_geom.forms.form import Energy
from gfe_geom.geometry.base import EPSILON
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.adapter import NodalManifold
from gfe_geom.solvers.direct import Factorisation
from gfe_geom.solvers.fixed import free_unknowns
from gfe_geom.solvers.gauge import Gauge, StoppingRule, check_limits
from gfe_geom.solvers.linear import STALLED, Inverse, LinearSolver
from gfe_geom.solvers.relaxation import relaxed
from gfe_geom.solvers.result import Iteration, Result, progress_bar
from gfe_geom.spaces.function import GFEFunction

_MOST_REJECTIONS = 100


class _Stalled(Exception):
    pass


class _Iterate(NamedTuple):
    u: GFEFunction
    assembly: Assembly
    gradient: Array
    inverse: Inverse
    newton_step: Array
    gauge: Gauge


class _Minimisation:
    """The problem as Pymanopt sees it, in units of length and energy in which it is of order one.

    The gradient is asked for at accepted iterates alone, so that is where the history grows.
    """

    def __init__(
        self, energy: Energy, start: GFEFunction, linear: LinearSolver, tol: float, bar: Any
    ) -> None:
        self.terms = energy._terms
        self.linear = linear
        self.free = linear.free
        self.tol = tol
        self.bar = bar
        self.history: list[Iteration] = []
        self.inner_iterations = self.rejections = 0
        self.obstacle = ""
        self.own_optimizer: TrustRegions | None = None
        self.stop, self.converged = StoppingRule(tol), False
        self._visit(start, None)
        first = self.current
        self.units = first.gauge.units(first.newton_step)
        # This bounds the energy's rounding error, which Pymanopt takes to be ε max(1, |cost|).
        self.energy_unit = (first.gauge.stiffness * self.units**2).sum() + 10 * abs(
            first.assembly.energy
        )
        self.manifold = NodalManifold(
            start, self.free, first.gauge, self.units, self._is_final, self._mend
        )
        self.to_vector = self.free * (self.manifold.dim * self.units / self.energy_unit)
        self.last_cost: tuple[GFEFunction | None, float] = start, first.assembly.energy
        self.last_gradient: Array | None = None

    def _visit(self, u: GFEFunction, earlier: Gauge | None) -> None:
        self.linear.report(self.inner_iterations)
        assembly = assemble(self.terms, u, 2, surrogate=self.linear.needs_surrogate)
        gauge, gradient = Gauge(u, earlier, assembly.matrix), assembly.vector * self.free
        inverse = self.linear.inverse(u, assembly, gauge.stiffness, definite=True)
        step = inverse(gradient)
        error = gauge.error(step)
        self.converged = self.stop(gauge, step, gradient, error)
        self.current = _Iterate(u, assembly, gradient, inverse, step, gauge)
        norm = float(np.linalg.norm(gradient))
        self.history.append(Iteration(assembly.energy, norm, error, self.inner_iterations))
        self.inner_iterations = self.rejections = 0
        self.bar.set_postfix_str(f"energy {assembly.energy:.8g}, error {error:.1e}", refresh=False)
        self.bar.update(earlier is not None)

    def at(self, u: GFEFunction) -> _Iterate:
        if u is not self.current.u:
            earlier = self.current.gauge
            self.current = self.current._replace(assembly=None, inverse=None)  # type: ignore[arg-type]
            self._visit(u, earlier)
        return self.current

    def _is_final(self, vector: Array) -> bool:
        return self.converged and vector is self.last_gradient

    def _mend(self, u: GFEFunction) -> GFEFunction:
        current = self.current.assembly.energy / self.energy_unit
        if len(u.space._factors) == 1 or not current < (cost := self.cost(u)) < math.inf:
            return u
        mended = relaxed(lambda v, order, _: assemble(self.terms, v, order), self.linear, u)
        return mended if self.cost(mended) < cost else u

    def cost(self, u: GFEFunction | None) -> float:
        if u is not self.last_cost[0] or u is None:
            self.rejections += 1
            if self.own_optimizer and self.rejections > _MOST_REJECTIONS:
                raise _Stalled
            try:
                self.last_cost = u, math.inf if u is None else assemble(self.terms, u, 0).energy
            except REJECTED as error:
                self.last_cost, self.obstacle = (u, math.inf), f" A trial step failed. {error}"
        return self.last_cost[1] / self.energy_unit

    def gradient(self, u: GFEFunction) -> Array:
        self.last_gradient = self.at(u).gradient * self.to_vector
        if self.own_optimizer:
            # Solve as exactly as quadratic convergence needs, and no more exactly than tol does.
            error = max(self.history[-1].error, 1e-300)
            self.own_optimizer.kappa = min(0.05, max(error / 2, 0.05 * self.tol / error))
        return self.last_gradient

    def hessian(self, u: GFEFunction, vector: Array) -> Array:
        self.inner_iterations += 1
        product = self.at(u).assembly.matrix @ (vector * self.units).ravel()
        return product.reshape(vector.shape) * self.to_vector

    def precondition(self, u: GFEFunction, vector: Array) -> Array:
        current, factor = self.at(u), self.energy_unit / self.manifold.dim
        if vector is self.last_gradient:
            return current.newton_step / self.units
        return current.inverse(vector * (factor / self.units)) / self.units

    def run(self, optimizer: Optimizer | None, max_iterations: int) -> tuple[GFEFunction, str]:
        """The last point, and why the optimizer stopped."""
        first, options = self.current, dict[str, Any]()
        if optimizer is None:
            optimizer = self.own_optimizer = TrustRegions(
                theta=0,
                rho_regularization=10 * first.gauge.noise / EPSILON,
                max_time=math.inf,
                max_iterations=max_iterations,
                verbosity=0,
            )
        if isinstance(optimizer, TrustRegions):
            # The region is a ball in the preconditioner's norm. Let it admit a turn of one radian.
            reach = math.sqrt(np.vdot(first.gradient, first.newton_step) / self.energy_unit)
            radius = reach / max(first.gauge.turn(first.newton_step), 0.05)
            options = {"Delta0": radius, "Delta_bar": max(1.0, 1e6 * radius)}
            options |= {"mininner": 0, "maxinner": STALLED}
        options["initial_point"] = first.u
        if isinstance(optimizer, NelderMead | ParticleSwarm):
            options["initial_point"] = None  # they draw their own points, near the start
        del first
        wrap = pymanopt.function.numpy(self.manifold)
        problem = pymanopt.Problem(
            self.manifold,
            wrap(lambda u: self.cost(u)),
            riemannian_gradient=wrap(lambda u: self.gradient(u)),
            riemannian_hessian=wrap(lambda u, vector: self.hessian(u, vector)),
            preconditioner=self.precondition,
        )
        # The optimizer's threshold is absolute, so the stopping rule speaks through the norm.
        threshold, optimizer._min_gradient_norm = optimizer._min_gradient_norm, 1e-300
        try:
            with np.errstate(all="ignore"):
                outcome = optimizer.run(problem, **options)
        except _Stalled:
            return self.current.u, "no step lowers the energy"
        finally:
            optimizer._min_gradient_norm = threshold
        return outcome.point, outcome.stopping_criterion.removeprefix("Terminated - ").rstrip(".")

    def hidden_by_rounding(self) -> bool:
        """Whether what is left to gain is too little for a line search to see."""
        gain = np.vdot(self.current.gradient, self.current.newton_step)
        return bool(gain <= 10 * self.current.gauge.noise * self.energy_unit)


def minimize(
    energy: Energy,
    u0: GFEFunction,
    fixed: Any = None,
    *,
    tol: float | None = None,
    max_iterations: int = 500,
    optimizer: Optimizer | None = None,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Result:
    """Find a local minimum of `energy` by Riemannian trust regions.

    Iterates keep any symmetry of the start, so they may end on a saddle. With a direct solver that
    gives a warning; with multigrid, only `eigenmodes` tells.

    Parameters
    ----------
    energy : Energy
    u0 : GFEFunction
        The start, and the values of the fixed nodes.
    fixed : node indices, scikit-fem dofs, a boundary's name, `Dirichlet`, or a list of those
    tol : float, optional
        The bound for the estimated error of each nodal value: in radians on a curved manifold, and
        relative to the spread of the values on a flat one. The default is 1e-10. A problem whose
        rounding errors are larger is solved to those.
    max_iterations : int
    optimizer : Pymanopt optimizer, optional
        It runs with its own limits, and its ``min_gradient_norm`` is the default of `tol`.
    linear_solver : {"auto", "direct", "multigrid"}
        The preconditioner.
    progress : bool, optional
        Whether to show progress; by default on long runs in a terminal or notebook, unless the
        environment sets ``TQDM_DISABLE=1``.

    Raises
    ------
    ConvergenceError

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine().refined(), Hypersphere(2))
    >>> start = space.function([[1, 0, 0], [0, 1, 0], [0, 0, 1]])
    >>> result = gfe.minimize(gfe.models.Harmonic(), start, fixed=space.boundary_nodes())
    >>> round(result.energy / (np.pi / 2) ** 2, 9)
    0.5
    """
    if not isinstance(energy, Energy):
        raise TypeError(
            f"minimize takes an Energy, not {type(energy).__name__}. For a Residual, use solve."
        )
    if not isinstance(optimizer, Optimizer | None):
        raise TypeError(f"optimizer must be a Pymanopt optimizer, not {optimizer!r}.")
    if tol is None:
        tol = 1e-10 if optimizer is None else min(max(optimizer._min_gradient_norm, 1e-15), 0.5)
    check_limits(tol, max_iterations)
    free = free_unknowns(u0, fixed)
    linear = LinearSolver(u0.space, free, linear_solver)
    if not free.any():
        return Result(u0, (Iteration(energy(u0), 0.0, 0.0, 0),))
    with serial_blas(), progress_bar("minimize", progress) as bar:
        problem = _Minimisation(energy, u0, linear, tol, bar)
        u, reason = (u0, "") if problem.converged else problem.run(optimizer, max_iterations)
        problem.at(u)
    history = tuple(problem.history)
    line_search_ended = optimizer is not None and "step_size" in reason
    if problem.converged or (line_search_ended and problem.hidden_by_rounding()):
        inverse = problem.current.inverse
        if isinstance(inverse, Factorisation) and inverse.is_indefinite():
            warnings.warn(
                "minimize has reached a saddle, since the start has a symmetry that the minimum "
                "lacks. To go on, perturb the start; eigenmodes gives the direction of descent.",
                stacklevel=2,
            )
        return Result(u, history)
    raise ConvergenceError(
        f"minimize stopped at an estimated error of {history[-1].error:.1e}, with tol = {tol:.1e}: "
        f"{reason}. Check that the energy is smooth and bounded below, or start closer."
        + problem.obstacle,
        u,
        history,
    )
