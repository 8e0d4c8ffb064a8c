"""The checks of ``thermal_energy=`` and ``seed=``, and of the friction that the noise needs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from gfe_geom.autodiff.outer import constant
from gfe_geom.exceptions import NotFiniteError
from gfe_geom.forms.assembler import assemble_mass
from gfe_geom.forms.form import terms_of
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.problems.bath import FormBath, are_equal
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.second_order import SecondOrderEquation
from gfe_geom.spaces.state import State

# Velocities, in whatever units. At one of them, a friction shows that it is not linear.
_SPEEDS = 2.0**-40, 1.0, 2.0**40

_JOULES = 1e-18  # a lower kT is taken to be in joules, and not per metre: this is 72,000 K
_THICK = 1e-2  # a form with a larger weight has not been multiplied by a thickness in metres


def read_noise(thermal_energy: Any, seed: Any) -> tuple[float, int]:
    """Return the user's kT, or zero for none, and the seed, which is random if none is given."""
    thermal_energy = constant("thermal_energy", thermal_energy)
    if isinstance(thermal_energy, np.ndarray) and thermal_energy.ndim == 0:
        thermal_energy = thermal_energy.item()
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0):  # type: ignore[operator]
        raise ValueError(f"seed must be a whole number that is at least zero, not {seed!r}.")
    if thermal_energy is None:
        if seed is not None:
            raise ValueError("seed= needs thermal_energy=. Without it, nothing is random.")
        return 0.0, 0
    if not (isinstance(thermal_energy, Real) and 0 <= float(thermal_energy) < math.inf):
        raise ValueError(
            "thermal_energy must be one number that is at least zero: kT, in the unit of the "
            f"energy, such as 300 * scipy.constants.Boltzmann. It is {thermal_energy!r}."
        )
    entropy: Any = np.random.SeedSequence().entropy if seed is None else seed
    return float(thermal_energy), int(entropy)


def check_bath(bath: FormBath, times: Array, start: State) -> None:
    """Raise a ValueError unless a run over `times` has a friction that is linear in u̇.

    It also warns of a missing thickness, and of unknowns that get no noise.
    """
    _require_linear(bath, times[0], start)
    _require_friction(bath, times, start)
    _warn_of_missing_extent(bath)
    _warn_of_unknowns_without_noise(bath, times[0], start)


def _is_linear(bath: FormBath, terms: Sequence[Term], point: State, velocity: Array) -> bool:
    """Return whether the `terms` are affine in u̇, as far as multiples of `velocity` show."""
    at_rest, ahead, back = (bath.force(terms, point, k * velocity) for k in (0, 2, -1))
    if are_equal(ahead - at_rest, 2 * (at_rest - back), bath.unknowns.pieces):
        return True
    # Other forces in the same term may have drowned the friction. Its matrix is free of them.
    traces = bath.equation.traces
    slow, fast = (assemble_mass(terms, point, k * velocity, traces) for k in (0, 1))
    return are_equal(slow @ bath.probe, fast @ bath.probe, bath.unknowns.pieces)


def _require_linear(bath: FormBath, time: float, point: State) -> None:
    """Raise unless the residual is affine in u̇, at slow and fast velocities."""
    terms = bath.rate_terms(time).with_rate
    bath.force(terms, point, bath.zero_velocity)  # an error at rest is not one of the friction
    with suppress(NotFiniteError):
        if all(_is_linear(bath, terms, point, speed * bath.probe) for speed in _SPEEDS):
            return
    raise ValueError(
        "thermal_energy= needs a friction that is linear in u.dot, and this residual is not. "
        "The friction's coefficient may depend on u, x and t."
    )


def _require_friction(bath: FormBath, times: Array, point: State) -> None:
    """Raise unless a free unknown has friction, at the start, the middle or the end."""
    for time in times[0], (times[0] + times[-1]) / 2, times[-1]:
        if bath.friction(time, point).random_force(bath.probe).any():
            return
    if bath.unknowns.count:
        raise ValueError(
            "thermal_energy= needs friction, since noise enters only where energy can leave, "
            "and this equation has none. Add a term like w.inner(u.dot, v.value), or give a "
            "magnet a damping above zero."
        )


def _warn_of_missing_extent(bath: FormBath) -> None:
    """Warn if kT is in joules, and the energy is per unit of thickness or cross-section."""
    dim = bath.unknowns.space.grid.dim
    is_per_unit = dim < 3 and any(
        term.hooks is not None and term.hooks.per_volume and abs(term.weight) > _THICK
        for term in terms_of(bath.equation.form)
    )
    if is_per_unit and bath.thermal_energy < _JOULES:
        extent = "thickness" if dim == 2 else "cross-section"
        option = ", or give a magnet its thickness=" if dim == 2 else ""
        warn(
            f"thermal_energy= seems to be in joules, but on this mesh the energy is per unit "
            f"of {extent}. So the body counts as a metre thick, and has next to no noise. "
            f"Multiply the form by the {extent}{option}."
        )


def _warn_of_unknowns_without_noise(bath: FormBath, time: float, point: State) -> None:
    """Warn of unknowns that would fluctuate in the Gibbs measure, but have no dynamics.

    A multiplier or a maximised potential has no positive stiffness, and should not fluctuate.
    """
    equation = bath.equation
    friction = bath.friction(time, point)
    has_friction = friction @ bath.probe != 0
    is_singular = friction.ranks < has_friction.sum(axis=1)
    is_still = bath.unknowns.free & (~has_friction | is_singular[:, None])
    if is_still.any() and isinstance(equation, SecondOrderEquation):
        is_still &= equation.inertia(time, point, surrogates=False).sparse.diagonal() == 0
    if not is_still.any():
        return
    stiffness = equation.jacobian(Motion(time, point, bath.zero_velocity), 0.0, False).sparse
    nodes = np.flatnonzero((is_still & (stiffness.diagonal() > 0)).any(axis=1))
    if len(nodes):
        warn(
            f"At {len(nodes)} nodes, such as node {nodes[0]}, some motion has neither friction "
            "nor mass. It follows the others, and lacks its own thermal fluctuation. For the "
            "Gibbs measure of all, give it a friction, and a factor of its own if that is "
            "negligible beside the friction of the other components."
        )
