"""The root of a residual."""

from typing import Any

from gfe_geom.forms.form import Residual
from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.arguments import check_limits, require_residual, without_placeholders
from gfe_geom.problems.discrete import FormProblem, report_unreached
from gfe_geom.problems.resolution import report_unresolved
from gfe_geom.problems.result import Result, presenting, result_of
from gfe_geom.problems.symmetry import unknowns_of
from gfe_geom.solvers.newton import Newton
from gfe_geom.solvers.progress import progress_bar


def solve(
    residual: Residual,
    u0: GFEFunction,
    fixed: Any = None,
    *,
    tol: float = 1e-10,
    max_iterations: int = 100,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Result:
    """Find a `u` at which `residual` vanishes for all test functions, by damped Newton's method.

    The parameters are those of `minimize`. Here ``"multigrid"`` means preconditioned GMRES.

    Raises
    ------
    ConvergenceError

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[1], [1]])
    >>> gfe.solve(gfe.Residual(lambda u, v, w: (u[0] ** 3 - 8) * v[0]), start).u.values.round(9)
    array([[2.],
           [2.]])
    """
    require_residual(residual, "solve")
    check_limits(tol, max_iterations)
    start = without_placeholders(state_of(u0), residual, fixed)
    unknowns = unknowns_of(start, fixed)
    linear = LinearSolver(unknowns, linear_solver)
    report_unreached(residual, unknowns)
    with presenting(u0.space), progress_bar("solve", progress) as bar:
        newton = Newton(FormProblem(residual, unknowns), linear, tol, max_iterations, bar)
        solution = newton.run(start)
    report_unresolved(solution.point, unknowns)
    return result_of(u0, solution)
