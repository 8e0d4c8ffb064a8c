"""A residual in a heat bath, as the `Bath` that the schemes with thermal noise see.

It finds the terms that hold u̇, and makes of them the `Friction` of each state.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from gfe_geom.autodiff.outer import constant
from gfe_geom.exceptions import NotFiniteError
from gfe_geom.forms.assembler import assemble, assemble_mass
from gfe_geom.forms.form import terms_of
from gfe_geom.forms.pointwise.rate import GivenRate
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.rate_terms import RateTerms
from gfe_geom.geometry.protocols.base import Tangents
from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.linear import blocks
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.friction import ConsistentFriction, LumpedFriction
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.time.bath import Bath, Friction
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.second_order import SecondOrderEquation
from gfe_geom.spaces.state import State

_ROUNDING = 1e-10  # of the largest force: two that differ by less are equal

# Velocities, in whatever units. The first is so far above any real one that the rest of a term is
# lost beside its friction. At one of the others, a friction shows that it is not linear.
_FAST = 2.0**100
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


def _polar_projection(tangents: Tangents, vectors: Array) -> Array:
    """Return (E Eᵀ)^-½ E times ambient `vectors` ``(n, A)``, for the frames E: steps ``(n, k)``."""
    frames = tangents.invariant_frames
    frames = frames / np.abs(frames).max(axis=(1, 2), keepdims=True)
    roots, _ = blocks.square_root(np.einsum("naA,nbA->abn", frames, frames), 0.0)
    inverses = blocks.inverse(roots)
    assert inverses is not None  # a frame is a basis
    return blocks.multiply(inverses, np.einsum("naA,nA->na", frames, vectors))


def _are_equal(a: Array, b: Array, pieces: Sequence[slice]) -> bool:
    """Return whether two forces ``(n, dim)`` differ only by rounding, in the unit of each piece."""
    return all(
        np.abs(a[:, piece] - b[:, piece]).max() <= _ROUNDING * np.abs(a[:, piece]).max()
        for piece in pieces
    )


def _is_lumped(term: Term) -> bool:
    """Return whether `term` is integrated at the nodes."""
    _, at_nodes = term.region
    return at_nodes


class FormBath(Bath):
    """The bath of an `equation`, which starts from `point`, and runs over these `times`.

    Raises a ValueError unless the equation has a friction that is linear in u̇.
    """

    def __init__(
        self, equation: FormEquation, point: State, times: Array, thermal_energy: float, seed: int
    ) -> None:
        self.equation = equation
        self.unknowns = equation.unknowns
        self.thermal_energy = thermal_energy
        self.seed = seed
        space = self.unknowns.space
        space.team.refuse("thermal_energy=", "Give each process a run with a seed of its own.")
        self.shape = space.count, sum(geometry.size for geometry in space.target.factors)
        self._rest = np.zeros(self.unknowns.free.shape)
        self._probe = np.random.default_rng(0).normal(size=self._rest.shape)
        self._frame_lengths = {  # not from the start, whose rounding a restart would change
            index: float(np.linalg.norm(geometry.at(geometry.random_points(1)).frames[0, 0]))
            for index, geometry in enumerate(space.target.factors)
            if geometry.conformal and not isinstance(geometry, FlatGeometry)
        }
        self._is_nodal: dict[tuple[Term, ...], bool] = {}  # whether these terms couple no nodes
        self._last: tuple[RateTerms, State, Friction] | None = None
        self._require_linear(times[0], point)
        self._require_friction(times, point)
        self._warn_of_missing_extent()
        self._warn_of_unknowns_without_noise(times[0], point)

    def _is_linear(self, terms: Sequence[Term], point: State, velocity: Array) -> bool:
        """Return whether the `terms` are affine in u̇, as far as multiples of `velocity` show."""
        at_rest, ahead, back = (self._force(terms, point, k * velocity) for k in (0, 2, -1))
        if _are_equal(ahead - at_rest, 2 * (at_rest - back), self.unknowns.pieces):
            return True
        # Other forces in the same term may have drowned the friction. Its matrix is free of them.
        traces = self.equation.traces
        slow, fast = (assemble_mass(terms, point, k * velocity, traces) for k in (0, 1))
        return _are_equal(slow @ self._probe, fast @ self._probe, self.unknowns.pieces)

    def _require_linear(self, time: float, point: State) -> None:
        terms = self._terms(time).with_rate
        self._force(terms, point, self._rest)  # an error at rest is not one of the friction
        with suppress(NotFiniteError):
            if all(self._is_linear(terms, point, speed * self._probe) for speed in _SPEEDS):
                return
        raise ValueError(
            "thermal_energy= needs a friction that is linear in u.dot, and this residual is not. "
            "The friction's coefficient may depend on u, x and t."
        )

    def _require_friction(self, times: Array, point: State) -> None:
        """Raise unless a free unknown has friction, at the start, the middle or the end."""
        for time in times[0], (times[0] + times[-1]) / 2, times[-1]:
            if self.friction(time, point).random_force(self._probe).any():
                return
        if self.unknowns.count:
            raise ValueError(
                "thermal_energy= needs friction, since noise enters only where energy can leave, "
                "and this equation has none. Add a term like w.inner(u.dot, v.value), or give a "
                "magnet a damping above zero."
            )

    def _warn_of_missing_extent(self) -> None:
        """Warn if kT is in joules, and the energy is per unit of thickness or cross-section."""
        dim = self.unknowns.space.grid.dim
        is_per_unit = dim < 3 and any(
            term.hooks is not None and term.hooks.per_volume and abs(term.weight) > _THICK
            for term in terms_of(self.equation.form)
        )
        if is_per_unit and self.thermal_energy < _JOULES:
            extent = "thickness" if dim == 2 else "cross-section"
            option = ", or give a magnet its thickness=" if dim == 2 else ""
            warn(
                f"thermal_energy= seems to be in joules, but on this mesh the energy is per unit "
                f"of {extent}. So the body counts as a metre thick, and has next to no noise. "
                f"Multiply the form by the {extent}{option}."
            )

    def _warn_of_unknowns_without_noise(self, time: float, point: State) -> None:
        """Warn of unknowns that would fluctuate in the Gibbs measure, but have no dynamics.

        A multiplier or a maximised potential has no positive stiffness, and should not fluctuate.
        """
        equation = self.equation
        friction = self.friction(time, point)
        has_friction = friction @ self._probe != 0
        is_singular = friction.ranks < has_friction.sum(axis=1)
        is_still = self.unknowns.free & (~has_friction | is_singular[:, None])
        if is_still.any() and isinstance(equation, SecondOrderEquation):
            is_still &= equation.inertia(time, point, surrogates=False).sparse.diagonal() == 0
        if not is_still.any():
            return
        stiffness = equation.jacobian(Motion(time, point, self._rest), 0.0, False).sparse
        nodes = np.flatnonzero((is_still & (stiffness.diagonal() > 0)).any(axis=1))
        if len(nodes):
            warn(
                f"At {len(nodes)} nodes, such as node {nodes[0]}, some motion has neither friction "
                "nor mass. It follows the others, and lacks its own thermal fluctuation. For the "
                "Gibbs measure of all, give it a friction, and a factor of its own if that is "
                "negligible beside the friction of the other components."
            )

    def in_frames(self, point: State, normals: Array) -> Array:
        steps = []
        first = 0
        for index, tangents in enumerate(point.tangents):
            geometry = point.space.target.factors[index]
            ambient = normals[:, first : first + geometry.size]
            first += geometry.size
            if isinstance(geometry, FlatGeometry):
                steps.append(ambient[:, : geometry.dim])
            elif geometry.conformal:
                steps.append(tangents.pull(ambient) / self._frame_lengths[index])
            else:
                steps.append(_polar_projection(tangents, ambient))
        return steps[0] if len(steps) == 1 else np.hstack(steps)

    def _terms(self, time: float) -> RateTerms:
        """Return the terms at `time`. They are a new object whenever the form may have changed."""
        equation = self.equation
        equation.set_time(time)
        return equation.traces.built(RateTerms, terms_of(equation.form), self.unknowns.space)

    def _force(self, terms: Sequence[Term], point: State, velocity: Array) -> Array:
        """Return the residual of `terms`, ``(n, dim)``, in the geometry's frames."""
        rate = GivenRate(point.space, velocity)
        return assemble(terms, point, 1, rate, traces=self.equation.traces).vector

    def force_at_rest(self, time: float, point: State) -> Array:
        force = self._force(self._terms(time).at_rest, point, self._rest)
        return self.unknowns.restricted(point, force)

    def _may_come_to_couple(self, terms: Sequence[Term]) -> bool:
        """Return whether lumped `terms` that couple no nodes at one state may do so at another.

        They may if a point of their quadrature depends on several nodes: between two regions, at
        given points, or on a factor of lower order. A coefficient of zero hides that for a while.
        """
        space = self.unknowns.space
        if len(space.numbering.layouts) > 1 or not all(term.is_local for term in terms):
            return True
        return not all(batch.lumped for term in terms for batch in space.quadrature(*term.region))

    def _nodal_blocks(self, terms: RateTerms, point: State) -> Array | None:
        """Return A as blocks ``(dim, dim, n)``, or None if it couples nodes.

        Each column is the force of one velocity, which all nodes have at once. A random velocity
        then shows whether these blocks are all of A.
        """
        with_rate = terms.with_rate
        is_known_nodal = self._is_nodal.get(with_rate)
        if is_known_nodal is False or not all(map(_is_lumped, with_rate)):
            return None
        mixed = tuple(term for term in with_rate if term in terms.at_rest)
        at_rest = self._force(mixed, point, self._rest) if mixed else 0.0

        def times(velocity: Array) -> Array:
            return (self._force(with_rate, point, _FAST * velocity) - at_rest) / _FAST

        count, dim = self.unknowns.free.shape
        nodal = np.empty((dim, dim, count))
        for column, unit in enumerate(np.eye(dim)):
            nodal[:, column] = times(np.tile(unit, (count, 1))).T
        if is_known_nodal:
            return nodal
        by_blocks = blocks.multiply(nodal, self._probe)
        is_nodal = _are_equal(by_blocks, times(self._probe), self.unknowns.pieces)
        if not (is_nodal and self._may_come_to_couple(with_rate)):
            self._is_nodal[with_rate] = is_nodal
        return nodal if is_nodal else None

    def friction(self, time: float, point: State) -> Friction:
        terms = self._terms(time)
        if self._last is not None and self._last[0] is terms and self._last[1] is point:
            return self._last[2]
        friction: Friction
        nodal = self._nodal_blocks(terms, point)
        if nodal is None:
            matrix = assemble_mass(terms.with_rate, point, self._rest, self.equation.traces)
            friction = ConsistentFriction(self.unknowns, point, matrix)
        else:
            friction = LumpedFriction(self.unknowns, point, nodal)
        self._last = terms, point, friction
        return friction
