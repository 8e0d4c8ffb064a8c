"""Time steps by the implicit midpoint rule along geodesics."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.forms.assembler import Assembly, assemble
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.forms.rate import Rate
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.fixed import Boundary, free_unknowns, with_boundary, with_fixed_values
from gfe_geom.solvers.gauge import Gauge, check_limits
from gfe_geom.solvers.linear import LinearSolver
from gfe_geom.solvers.newton import Newton, require_residual
from gfe_geom.solvers.result import progress_bar
from gfe_geom.spaces.function import GFEFunction

_MOST_HALVINGS = 20
_NEWTON_ITERATIONS = 12
_LONGEST_HALF_TURN = 0.75

Judge = Callable[[GFEFunction, GFEFunction, float], None]  # of the old and new state, and the time


def read_sequence(values: Any, name: str) -> Array:
    """A finite one-dimensional array."""
    array = np.array(values, float)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a sequence of at least one finite number.")
    return array


class _Stepper:
    def __init__(
        self,
        residual: Residual,
        linear: LinearSolver,
        boundary: Boundary | None,
        tol: float,
        judge: Judge | None,
    ) -> None:
        self.residual = residual
        self.linear = linear
        self.boundary = boundary
        self.tol = tol
        self.judge = judge
        self.duration = 0.0

    def _step(self, old: GFEFunction, start: float, end: float) -> GFEFunction:
        duration, terms = end - start, self.residual.bind(t=(start + end) / 2)._terms
        if not duration / 1.5 < self.duration < 1.5 * duration:
            self.linear.forget()
            self.duration = duration

        def system(midpoint: GFEFunction, order: int, surrogate: bool) -> Assembly:
            assembly = assemble(terms, midpoint, order, Rate(midpoint, old, duration), surrogate)
            if order == 2 and not assembly.uses_rate:
                raise ValueError(
                    "The residual does not use u.dot. For a steady problem, use solve."
                )
            return assembly

        held = with_boundary(old, self.linear.free, self.boundary, end)
        guess = old if held is old else old._moved(old._steps_to(held) / 2)
        midpoint = Newton(system, self.linear, self.tol, _NEWTON_ITERATIONS).run(guess).u
        half_steps = -midpoint._steps_to(old)
        if Gauge(old).turn(half_steps) > _LONGEST_HALF_TURN:
            raise ConvergenceError("A node turns too far in one step.")
        new = with_fixed_values(midpoint._moved(half_steps), self.linear.free, held._points)
        new._check()
        if self.judge is not None:
            self.judge(old, new, (start + end) / 2)
        return new

    def advance(self, u: GFEFunction, start: float, end: float) -> GFEFunction:
        """Cross one interval, in steps that halve on failure and double again after success."""
        # Each interval starts whole, so that a run which is resumed here takes the same steps.
        done, halvings, whole = 0, 0, 2**_MOST_HALVINGS
        while done < whole:
            size = whole >> halvings
            t0, t1 = (start + (end - start) * (ticks / whole) for ticks in (done, done + size))
            try:
                u = self._step(u, t0, end if done + size == whole else t1)
            except (ConvergenceError, *REJECTED) as error:
                if halvings == _MOST_HALVINGS:
                    raise ConvergenceError(
                        f"No step from t = {t0:.9g} succeeds, down to a length of {t1 - t0:.1e}. "
                        f"{error}",
                        u,
                        getattr(error, "history", ()),
                    ) from error
                halvings += 1
                continue
            done += size
            if halvings and done % (2 * size) == 0:
                halvings -= 1
        return u


def _evolution(
    residual: Residual,
    u0: GFEFunction,
    times: Sequence[float] | Array,
    fixed: Any,
    boundary: Boundary | None,
    tol: float,
    linear_solver: str,
    progress: bool | None,
    judge: Judge | None = None,
) -> Iterator[GFEFunction]:
    """Check the arguments now, and return the generator that does the work."""
    check_limits(tol, 1)
    moments, free = read_sequence(times, "times"), free_unknowns(u0, fixed)
    if (np.diff(moments) <= 0).any():
        raise ValueError("times must increase.")
    stepper = _Stepper(residual, LinearSolver(u0.space, free, linear_solver), boundary, tol, judge)
    first = with_boundary(u0, free, boundary, moments[0])
    first._check()

    def states(u: GFEFunction) -> Iterator[GFEFunction]:
        yield u
        with progress_bar("evolve", progress, len(moments) - 1) as bar:
            for start, end in zip(moments, moments[1:], strict=False):
                u = stepper.advance(u, start, end)
                bar.update()
                yield u

    return states(first)


def evolve(
    residual: Residual,
    u0: GFEFunction,
    times: Sequence[float] | Array,
    fixed: Any = None,
    *,
    boundary: Boundary | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Iterator[GFEFunction]:
    """Solve ``residual = 0`` in time, and yield the state at each of `times`, the first included.

    Each interval is one step of the implicit midpoint rule, which is of second order. A step that
    fails is subdivided.

    Parameters
    ----------
    residual : Residual
        It uses ``u.dot``, and may use ``w.t``.
    u0 : GFEFunction
        The state at ``times[0]``.
    times : increasing sequence
    boundary : function of ``(x, t)``, optional
        The values ``(k, *shape)`` of the fixed nodes at their positions ``(d, k)``. By default
        they keep those of `u0`.
    fixed, tol, linear_solver, progress
        As for `solve`.

    Raises
    ------
    ConvergenceError
        With the last state that was reached.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [0]])
    >>> growth = gfe.Residual(lambda u, v, w: (u.dot[0] - 2 * w.t) * v[0])
    >>> [float(u.values[0, 0].round(9)) for u in gfe.evolve(growth, start, [0, 1, 2])]
    [0.0, 1.0, 4.0]
    """
    require_residual(residual, "evolve")
    return _evolution(residual, u0, times, fixed, boundary, tol, linear_solver, progress)


_FRICTION = Residual(lambda u, v, w: w.inner(u.dot, v.value))


def gradient_flow(
    energy: Energy,
    u0: GFEFunction,
    times: Sequence[float] | Array,
    fixed: Any = None,
    *,
    boundary: Boundary | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Iterator[GFEFunction]:
    """Follow the L² gradient flow ∫ ⟨u.dot, v⟩ + dE(u)[v] = 0, with the parameters of `evolve`.

    Unless `boundary` is given, a step that raises the energy is subdivided.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [0, 1]])
    >>> energy = gfe.models.Harmonic()
    >>> [round(energy(u), 2) for u in gfe.gradient_flow(energy, start, [0, 0.05, 0.1])]
    [1.23, 0.36, 0.1]
    """
    if not isinstance(energy, Energy):
        raise TypeError(f"gradient_flow takes an Energy, not {type(energy).__name__}.")

    def judge(old: GFEFunction, new: GFEFunction, time: float) -> None:
        before, after = map(energy.bind(t=time), (old, new))
        # Below a step of 1e-6 the change of energy is lost in its rounding.
        if after > before + 1e-13 * abs(before) and Gauge(old).error(old._steps_to(new)) > 1e-6:
            raise ConvergenceError("The energy rises.")

    residual = _FRICTION + energy.variation()
    options = boundary, tol, linear_solver, progress, None if boundary else judge
    return _evolution(residual, u0, times, fixed, *options)
