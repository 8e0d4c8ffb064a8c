"""A load path, through its limit points and bifurcations."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from gfe_geom.forms.form import Energy, Residual
from gfe_geom.forms.mass import read_mass
from gfe_geom.functions.classes import GFEFunction, GFESpace, state_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.arguments import check_limits
from gfe_geom.problems.constraints.restriction import constraints_of, eliminating
from gfe_geom.problems.continuation import prepare_family
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.fixed import Boundary
from gfe_geom.problems.maximised import (
    Maximize,
    MaximizeReminder,
    require_energy,
    start_with_potential,
)
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.problems.resolution import warn_if_unresolved
from gfe_geom.problems.result import user_facing_errors
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.constraints.stack import Constraints
from gfe_geom.solvers.continuation.arc_length import ArcLength
from gfe_geom.solvers.continuation.family import ProblemFamily
from gfe_geom.solvers.continuation.flutter import FlutterMonitor
from gfe_geom.solvers.eigen.stability import SLENDER_SHIFT
from gfe_geom.solvers.progress import progress_bar

_LEAST_STEP = 1e-9  # of the load: the differences over a shorter step would be mostly rounding


@dataclass(frozen=True, repr=False)
class PathPoint:
    """A solution that `follow_path` yields."""

    load: float
    """The load."""
    u: GFEFunction
    """The solution."""
    kind: str
    """``"limit"`` where the load turns back, be it at a kink where a contact opens or closes,
    ``"bifurcation"`` where another branch crosses, ``"flutter"`` where that sets in or ceases, and
    else ``"regular"``."""
    stable: bool
    """Whether the point is regular and no eigenvalue of its Jacobian is negative. With ``mass=``,
    whether it is regular and no small motion about it grows."""
    may_flutter: bool = field(default=False, kw_only=True)
    """Whether `stable` is true, but flutter has not been ruled out. So it is without ``mass=``,
    unless the Jacobian is symmetric."""

    def __repr__(self) -> str:
        state = ("stable" if self.stable else "unstable") if self.kind == "regular" else self.kind
        state = "statically stable" if self.may_flutter else state
        return f"<PathPoint: {state} at the load {self.load:.7g}>"


def _check_arguments(step: Any, load: Any, max_step: Any, linear_solver: str) -> None:
    """Raise unless these arguments of `follow_path` allow a step."""
    for name, value in (("step", step), ("load", load)):
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"{name} must be one finite number, not {value!r}.")
    if not abs(step) > _LEAST_STEP * abs(load):
        raise ValueError(
            f"step is the first change of the load {load:g}, and {step:g} is too small."
        )
    if max_step is not None and not (isinstance(max_step, Real) and max_step >= abs(step)):
        raise ValueError(f"max_step must be a number of at least {abs(step):g}, the first step.")
    if linear_solver == "multigrid":
        raise ValueError(
            "follow_path cannot use multigrid: it needs factors to count negative eigenvalues, and "
            "to solve where there are some. Leave linear_solver out, or use continuation."
        )


def _warn_of_flutter(load: float, *, has_mass: bool) -> None:
    if has_mass:
        cause = "too many modes lie near the lowest to search them all. Use a coarser mesh."
    else:
        cause = (
            "the Jacobian is not symmetric, so that stability depends on the inertia. Pass mass= "
            "to find where flutter sets in."
        )
    warn(f"From the load {load:.7g} on, a point that is called stable may flutter: {cause}")


def _warn_of_rounding(load: float) -> None:
    warn(
        f"Near the load {load:.7g}, rounding hides the sign of an eigenvalue, so stable and the "
        "critical loads may be wrong from here on. The problem is too ill-conditioned: in a rod or "
        "shell, lower the stiffness against stretch and shear, or use fewer cells."
    )


def _reported(
    path: ArcLength,
    space: GFESpace,
    reminder: MaximizeReminder,
    constraints: Constraints,
    unknowns: NodalValues,
    progress: bool | None,
) -> Iterator[PathPoint]:
    """Yield the points of `path` for the user, with their warnings and a progress bar."""
    has_warned_of_rounding = False
    has_warned_of_flutter = False
    with user_facing_errors(space), progress_bar("follow_path", progress) as bar:
        for found in path:
            reminder.visit(found.u, found.load)
            if found.doubtful and not has_warned_of_rounding:
                has_warned_of_rounding = True
                _warn_of_rounding(found.load)
            if found.may_flutter and not has_warned_of_flutter:
                has_warned_of_flutter = True
                _warn_of_flutter(found.load, has_mass=path.flutter is not None)
            warn_if_unresolved(found.u, unknowns)
            constraints.at_time(found.load).warn_if_unresolved(found.u)
            bar.set_postfix_str(f"load {found.load:.4g}", refresh=False)
            bar.update()
            u = GFEFunction(space, found.u)
            yield PathPoint(found.load, u, found.kind, found.stable, may_flutter=found.may_flutter)


def follow_path(
    problem: Callable[[float], Energy | Residual],
    u0: GFEFunction,
    fixed: Any = None,
    *,
    step: float,
    load: float = 0.0,
    switch: bool = False,
    mass: Energy | Residual | None = None,
    maximize: Maximize = None,
    max_step: float | None = None,
    boundary: Boundary | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Iterator[PathPoint]:
    """Yield the solutions along a path on which the load may rise and fall, without end.

    Steps are chosen by arc length. Each limit point and bifurcation on the way is located and
    yielded in its place. Stop with ``break`` or ``itertools.takewhile``.

    Parameters
    ----------
    problem : function from a load to a `Residual` or an `Energy`
    u0 : GFEFunction
        A start for the first point.
    step : float
        The first change of the load. Its sign gives the direction. It is shortened if need be.
    load : float
        The load of the first point.
    switch : bool
        Leave the path at its first bifurcation, along the branch that crosses there.
    mass : Energy or Residual, optional
        As for `eigenmodes`. Under loads without a potential, stability depends on it. Each point is
        then judged by its twelve lowest modes, and the loads at which flutter sets in are located.
    max_step : float, optional
        The greatest change of the load from one point to the next.
    linear_solver : {"auto", "direct"}
        Both factorise.
    fixed, maximize, boundary, tol, progress
        As for `continuation`.

    Raises
    ------
    ConvergenceError
        Where the path ends. Its ``u`` and ``load`` are those of the last point.

    Warns
    -----
    UserWarning
        If a body is so slender that rounding decides whether a point is stable, and the first
        time that a point `may_flutter`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [0]])
    >>> def spring(load):
    ...     return gfe.Residual(lambda u, v, w: (3 * u[0] - u[0] ** 3 - load) * v[0])
    >>> next(p for p in gfe.follow_path(spring, start, step=0.5) if p.kind != "regular")
    <PathPoint: limit at the load 2>
    """
    check_limits(tol, 1)
    _check_arguments(step, load, max_step, linear_solver)
    state = state_of(u0, whole_for="follow_path")
    (start, unknowns), problem_at = prepare_family(
        problem, state, float(load), eliminating(fixed), boundary, "follow_path", maximize
    )
    if not unknowns.count:
        raise ValueError("follow_path needs a free unknown, but all are fixed. Use continuation.")
    start = start_with_potential(problem_at, start, float(load), float(step))
    choice = "direct" if linear_solver == "auto" else linear_solver
    linear = LinearSolver(unknowns, choice, SLENDER_SHIFT)
    constraints = constraints_of(fixed, start, unknowns, time=float(load))
    family = ProblemFamily(problem_at, linear, tol, constraints)
    flutter = None
    if mass is not None:
        require_energy(problem_at(float(load)).terms, unknowns, "follow_path with mass=")
        inertia = read_mass(mass, start)
        flutter = FlutterMonitor(lambda u: FormProblem(inertia, unknowns).linearise(u).jacobian)
    path = ArcLength(
        family,
        start,
        float(load),
        float(step),
        max_step=max_step or math.inf,
        switch=switch,
        flutter=flutter,
    )

    # `plot_path` knows this generator by its name, and errors name the function that it lies in.
    def endless_path() -> Iterator[PathPoint]:
        reminder = MaximizeReminder(problem_at)
        yield from _reported(path, u0.space, reminder, constraints, unknowns, progress)

    return endless_path()
