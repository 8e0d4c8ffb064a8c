"""A residual in a heat bath, as the `Bath` that the schemes with thermal noise see.

It finds the terms that hold u̇, and makes of them the `Friction` of each state.
"""

from collections.abc import Sequence

import numpy as np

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
from gfe_geom.solvers.time.bath import Bath, Friction
from gfe_geom.spaces.state import State

_ROUNDING = 1e-10  # of the largest force: two that differ by less are equal
# A velocity so far above any real one, in whatever units, that the rest of a term is lost beside
# its friction. It is a power of two, so that dividing by it is exact.
_FAST = 2.0**100


def _polar_projection(tangents: Tangents, vectors: Array) -> Array:
    """Return (E Eᵀ)^-½ E times ambient `vectors` ``(n, A)``, for the frames E: steps ``(n, k)``.

    Its rows are orthonormal, so it keeps normal numbers standard. The tangent vector that results
    does not depend on the choice of the frames.
    """
    frames = tangents.invariant_frames
    frames = frames / np.abs(frames).max(axis=(1, 2), keepdims=True)
    roots, _ = blocks.square_root(np.einsum("naA,nbA->abn", frames, frames), 0.0)
    inverses = blocks.inverse(roots)
    assert inverses is not None  # a frame is a basis
    return blocks.multiply(inverses, np.einsum("naA,nA->na", frames, vectors))


def are_equal(a: Array, b: Array, pieces: Sequence[slice]) -> bool:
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
    """The bath of an `equation`, whose friction must be linear in u̇: see `bath_checks.py`.

    Attributes
    ----------
    zero_velocity, probe : arrays, ``(n, dim)``
        Zeros, and a random velocity on which properties of the friction are tested.
    """

    def __init__(self, equation: FormEquation, thermal_energy: float, seed: int) -> None:
        self.equation = equation
        self.unknowns = equation.unknowns
        self.thermal_energy = thermal_energy
        self.seed = seed
        space = self.unknowns.space
        space.team.refuse("thermal_energy=", "Give each process a run with a seed of its own.")
        self.shape = space.count, sum(geometry.size for geometry in space.target.factors)
        self.zero_velocity = np.zeros(self.unknowns.free.shape)
        self.probe = np.random.default_rng(0).normal(size=self.zero_velocity.shape)
        # The length of all frame vectors of each conformal factor. It is not taken from the start,
        # whose rounding a restart would change.
        self._frame_lengths = {
            index: float(np.linalg.norm(geometry.at(geometry.random_points(1)).frames[0, 0]))
            for index, geometry in enumerate(space.target.factors)
            if geometry.conformal and not isinstance(geometry, FlatGeometry)
        }
        self._is_nodal: dict[tuple[Term, ...], bool] = {}  # whether these terms couple no nodes
        self._last: tuple[RateTerms, State, Friction] | None = None  # the cache of `friction`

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

    def rate_terms(self, time: float) -> RateTerms:
        """Return the terms at `time`. They are a new object whenever the form may have changed."""
        equation = self.equation
        equation.set_time(time)
        return equation.traces.built(RateTerms, terms_of(equation.form), self.unknowns.space)

    def force(self, terms: Sequence[Term], point: State, velocity: Array) -> Array:
        """Return the residual of `terms`, ``(n, dim)``, in the geometry's frames."""
        rate = GivenRate(point.space, velocity)
        return assemble(terms, point, 1, rate, traces=self.equation.traces).vector

    def force_at_rest(self, time: float, point: State) -> Array:
        force = self.force(self.rate_terms(time).at_rest, point, self.zero_velocity)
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
        at_rest = self.force(mixed, point, self.zero_velocity) if mixed else 0.0

        def times(velocity: Array) -> Array:
            return (self.force(with_rate, point, _FAST * velocity) - at_rest) / _FAST

        count, dim = self.unknowns.free.shape
        nodal = np.empty((dim, dim, count))
        for column, unit in enumerate(np.eye(dim)):
            nodal[:, column] = times(np.tile(unit, (count, 1))).T
        if is_known_nodal and not terms.rate_may_meet_test_gradient:
            return nodal
        by_blocks = blocks.multiply(nodal, self.probe)
        is_nodal = are_equal(by_blocks, times(self.probe), self.unknowns.pieces)
        if not (is_nodal and self._may_come_to_couple(with_rate)):
            self._is_nodal[with_rate] = is_nodal
        return nodal if is_nodal else None

    def friction(self, time: float, point: State) -> Friction:
        terms = self.rate_terms(time)
        if self._last is not None:
            last_terms, last_point, friction = self._last
            if last_terms is terms and last_point is point:
                return friction
        nodal = self._nodal_blocks(terms, point)
        if nodal is None:
            matrix = assemble_mass(terms.with_rate, point, self.zero_velocity, self.equation.traces)
            friction = ConsistentFriction(self.unknowns, point, matrix)
        else:
            friction = LumpedFriction(self.unknowns, point, nodal)
        self._last = terms, point, friction
        return friction
