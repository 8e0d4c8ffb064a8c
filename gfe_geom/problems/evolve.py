"""Equations in time."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gfe_geom.exceptions import ConvergenceError
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.arguments import (
    check_limits,
    read_sequence,
    require_residual,
    without_placeholders,
)
from gfe_geom.problems.discrete import MidpointProblem, report_unreached
from gfe_geom.problems.fixed import Boundary
from gfe_geom.problems.result import presenting
from gfe_geom.problems.symmetry import unknowns_of
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.gauge import Gauge
from gfe_geom.solvers.midpoint import Judge, Stepper
from gfe_geom.solvers.problem import Unknowns
from gfe_geom.solvers.progress import progress_bar
from gfe_geom.spaces.state import State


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
    moments = read_sequence(times, "times")
    initial = without_placeholders(state_of(u0), residual, fixed)
    unknowns = unknowns_of(initial, fixed, boundary)
    if (np.diff(moments) <= 0).any():
        raise ValueError("times must increase.")
    step = partial(MidpointProblem, residual, unknowns)
    stepper = Stepper(step, LinearSolver(unknowns, linear_solver), tol, judge)
    report_unreached(residual, unknowns)
    first, space = unknowns.impose(initial, moments[0]), u0.space
    first.check()

    def states(u: State) -> Iterator[GFEFunction]:
        yield GFEFunction(space, u)
        with presenting(space), progress_bar("evolve", progress, len(moments) - 1) as bar:
            for start, end in zip(moments, moments[1:], strict=False):
                u = stepper.advance(u, start, end)
                bar.update()
                yield GFEFunction(space, u)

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

    def judge(unknowns: Unknowns, old: State, new: State, time: float) -> None:
        before, after = (energy.bind(t=time)(GFEFunction(u0.space, u)) for u in (old, new))
        if after <= before + 1e-13 * abs(before):
            return
        # Below a step of 1e-6 the change of energy is lost in its rounding.
        if Gauge(unknowns, old).error(unknowns.steps(old, new)) > 1e-6:
            raise ConvergenceError("The energy rises.")

    residual = _FRICTION + energy.variation()
    options = boundary, tol, linear_solver, progress, None if boundary else judge
    return _evolution(residual, u0, times, fixed, *options)
