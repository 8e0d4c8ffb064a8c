"""Equations in time."""

from collections.abc import Callable, Sequence
from typing import Any

from gfe_geom.autodiff.outer import paused
from gfe_geom.exceptions import ConvergenceError
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction, TestFunction, state_of
from gfe_geom.problems.arguments import require_residual
from gfe_geom.problems.evolution import Evolution
from gfe_geom.problems.fixed import Boundary
from gfe_geom.problems.maximised import Frictionless, Maximize
from gfe_geom.problems.time_setup import RunOptions, evolution_of
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.rounding import NOISE_SPREAD, perturbed
from gfe_geom.solvers.scaling import Scaling
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State

# A gradient flow's energy may rise by this share, which is rounding.
_ENERGY_ROUNDING = 1e-13
_VISIBLE_STEP = 1e-6  # the change of energy in a shorter step is lost in its rounding


def evolve(
    residual: Residual,
    u0: GFEFunction,
    times: Sequence[float] | Array,
    fixed: Any = None,
    *,
    mass: Energy | Residual | None = None,
    velocity: Array | Callable[[Array], Array] | TestFunction | None = None,
    boundary: Boundary | None = None,
    accuracy: float | None = None,
    max_step: float | None = None,
    thermal_energy: float | None = None,
    seed: int | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Evolution:
    """Solve ``residual = 0`` in time, and yield the state at each of `times`, the first included.

    With `accuracy`, the steps are chosen by an error estimate, and amplify no undamped mode. They
    end on each of `times` only if the equation depends on time. Without it, each interval is one
    step of the implicit midpoint rule, which is of second order. A step that fails is subdivided,
    and one that plainly errs gives a warning. Whatever the residual closes over may be changed
    between two yields, and holds from the earlier. An unknown whose equation has no rate, such as a
    potential, is solved for in every state, so its values in `u0` are only a guess.

    With `mass`, the forces of inertia are added to the residual, and the equation is of second
    order. Fixed steps are then variational: they keep the momenta of symmetries, and the energy
    does not drift. Where a stiff term would make it, they are halved. With `accuracy`, steps end on
    each of `times`, stiff modes below that size are damped, and a conserved energy never grows.

    An `Obstacle` or a `Constraint` in `fixed` holds to `tol` at each state, and may read ``w.t``. A
    start that violates one is moved to the nearest state that does not. With `mass`, an impact is
    inelastic at the point that hits, and adds no energy.

    With `thermal_energy`, the equation's friction, which is the symmetric part of ∂F/∂u̇, brings the
    random force that makes the Gibbs measure exp(−E / kT) stationary. The steps are those of
    `max_step`. Without it, they are halved until they bias means by about 1% at most.

    Parameters
    ----------
    residual : Residual
        It may use ``w.t``. It uses ``u.dot`` unless there is a `mass`, and such terms are then
        friction.
    u0 : GFEFunction
        The state at ``times[0]``.
    times : increasing sequence
    mass : Energy or Residual, optional
        The kinetic energy: an `Energy` that is quadratic in ``u.dot``, or a model's ``inertia``.
        It may depend on u, and may be zero for some motions. One that has no friction or stiffness
        either stays at rest, and no force may drive it.
    velocity : array ``(n, *shape)``, function of x, or TestFunction, optional
        The tangent vectors u̇ at ``times[0]``, with a `mass`. By default only `boundary` moves.
    boundary : function of ``(x, t)``, optional
        The values ``(k, *shape)`` of the fixed nodes at their positions ``(d, k)``. By default
        they keep those of `u0`.
    accuracy : float, optional
        The error that one step may add at a node, in the units of `tol`: radians on a unit sphere,
        and on a flat factor a part of the spread of its values.
    max_step : float, optional
        The longest step. Keep it below the length of a pulse that may fall between two of `times`.
    thermal_energy : float, optional
        kT, in the unit of the energy whose variation is in the residual. Zero means no noise.
    seed : int, optional
        It fixes the noise as a function of time, so a run that starts from a later state and time
        goes on along the same path. By default each run has new noise.
    fixed, tol, linear_solver, progress
        As for `solve`. With `accuracy`, that takes the place of `tol`, except in constraints.

    Returns
    -------
    Evolution
        A generator, with the last state `u` and its time `t`. With a `mass`, it also has their
        `velocity` and `kinetic_energy`.

    Raises
    ------
    ConvergenceError
        With the last state `u` that was reached, and its time `t`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> start = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [0]])
    >>> growth = gfe.Residual(lambda u, v, w: (u.dot[0] - 2 * w.t) * v[0])
    >>> [float(u.values[0, 0].round(9)) for u in gfe.evolve(growth, start, [0, 1, 2])]
    [0.0, 1.0, 4.0]

    A unit mass that falls under a unit force:

    >>> weight = gfe.Energy(lambda u, w: u[0]).variation()
    >>> run = gfe.evolve(weight, start, [0, 2], mass=gfe.Energy(lambda u, w: u.dot[0] ** 2 / 2))
    >>> [float(u.values[0, 0].round(9)) for u in run], round(run.kinetic_energy, 9)
    ([0.0, -2.0], 2.0)
    """
    require_residual(residual, "evolve")
    if velocity is not None and mass is None:
        raise ValueError("velocity= needs mass=. Without inertia, the residual determines u.dot.")
    options = RunOptions(
        fixed=fixed,
        boundary=boundary,
        accuracy=accuracy,
        max_step=max_step,
        thermal_energy=thermal_energy,
        seed=seed,
        tol=tol,
        linear_solver=linear_solver,
        progress=progress,
        mass=mass,
        velocity=velocity,
    )
    return evolution_of(residual, u0, times, options)


_FRICTION = Residual(lambda u, v, w: w.inner(u.dot, v.value))


def _thermal_friction(space: Discretisation) -> Residual:
    """Return the friction of a gradient flow with noise, which the nonconforming rule lumps.

    Noise makes a field rough. Between its nodes it then lies far from the manifold, where the
    continued metric need not be definite.
    """
    is_conforming = all(factor.interpolation != "nonconforming" for factor in space.factors)
    return _FRICTION if is_conforming else _FRICTION.lumped()


def gradient_flow(
    energy: Energy,
    u0: GFEFunction,
    times: Sequence[float] | Array,
    fixed: Any = None,
    *,
    maximize: Maximize = None,
    boundary: Boundary | None = None,
    accuracy: float | None = None,
    max_step: float | None = None,
    thermal_energy: float | None = None,
    seed: int | None = None,
    tol: float = 1e-10,
    linear_solver: str = "auto",
    progress: bool | None = None,
) -> Evolution:
    """Follow the L² gradient flow ∫ ⟨u.dot, v⟩ + dE(u)[v] = 0, with the parameters of `evolve`.

    Without `accuracy`, `boundary` and `thermal_energy`, a step that raises the energy is halved.
    With `thermal_energy`, the friction is lumped on the nonconforming rule.

    The factor of `maximize`, which is as for `minimize`, has no friction. It stays at the maximum
    of the energy, and is put there in the first state.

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

    frictionless = Frictionless(energy, maximize)

    def reject_rise(unknowns: Any, old: State, new: State, time: float) -> None:
        def energy_of(u: State) -> float:
            settled = frictionless.settled(unknowns, u, time)
            return energy.bind(t=time)(GFEFunction(u0.space, settled))

        before = energy_of(old)
        rise = energy_of(new) - before
        if rise <= _ENERGY_ROUNDING * abs(before):
            return
        scaling = Scaling(unknowns, old)
        # Under a huge penalty, the last digits of the values alone change the energy.
        rounding = NOISE_SPREAD * abs(energy_of(perturbed(scaling, old)) - before)
        if rise > rounding and scaling.error(unknowns.log(old, new)) > _VISIBLE_STEP:
            raise ConvergenceError("The energy rises.")

    with paused():
        space = state_of(u0).space
    friction = _thermal_friction(space) if thermal_energy else _FRICTION
    residual = frictionless.on_others(friction, space.target) + energy.variation()
    options = RunOptions(
        fixed=fixed,
        boundary=boundary,
        accuracy=accuracy,
        max_step=max_step,
        thermal_energy=thermal_energy,
        seed=seed,
        tol=tol,
        linear_solver=linear_solver,
        progress=progress,
        check_step=None if boundary or thermal_energy else reject_rise,
        frictionless=frictionless,
    )
    return evolution_of(residual, u0, times, options)
