"""Contact of a tube with itself, as a condition in ``fixed=`` and as rows for the solvers."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
from autograd.tracer import getval

from gfe_geom.autodiff.outer import current
from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.geometry.target import describe
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Operator
from gfe_geom.linear.widening import plus_blocks
from gfe_geom.problems.constraints.restriction import Restriction
from gfe_geom.problems.constraints.tubes import bezier, collisions, gaps
from gfe_geom.problems.constraints.tubes.segments import TubeSegments, is_among
from gfe_geom.problems.pairing import pairs_of
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.solvers.constraints.protocol import ConstraintSet, Gaps
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.state import State

# Distances of the centre lines, in diameters.
_NEAR = 1.05  # pairs that are further apart have no row
_RADIUS_STEP = 1e-6  # relative, of the central differences in the radius
_CROSSING = 1e-3  # a start that is nearer does not tell on which side its parts lie
# A step that meets a part stops between these two shares of the least distance at its start, or of
# the diameter. That is deep enough to exert a force, and far from passing through.
_DEEPEST = 0.5
_DEEP_ENOUGH = 0.75


def _position_factor(space: Discretisation) -> int:
    """Return the index of the first factor that is the plane or space."""
    for index, factor in enumerate(space.factors):
        if isinstance(factor.geometry, FlatGeometry) and factor.geometry.dim in (2, 3):
            if space.bases[0].mesh.dim() != 1:
                raise ValueError("Self-contact needs a mesh of lines: it is that of a tube.")
            return index
    raise ValueError(
        "Self-contact needs positions, in a factor Euclidean(2) or Euclidean(3), but "
        f"{describe(space.manifold)} has none."
    )


class SelfContact(Restriction):
    """Keep a tube from passing through itself. Pass it, alone or in a list, as ``fixed=``.

    No two points of the centre line come closer than twice the `radius`, between the nodes too, but
    for neighbours along it. A start that overlaps is moved apart. There is no friction. For a
    `CosseratRod`, call its ``self_contact``.

    Parameters
    ----------
    reference : GFEFunction
        The unloaded tube, on a mesh of lines. Its first factor ``Euclidean(2)`` or ``Euclidean(3)``
        is the centre line. Points are neighbours if they are within π `radius` along it, also
        across a junction or a `Tie`, and somewhat further at a sharp corner.
    radius : float
    """

    def __init__(self, reference: GFEFunction, radius: Any) -> None:
        if not isinstance(reference, GFEFunction):
            raise TypeError(f"reference must be a GFEFunction, not {type(reference).__name__}.")
        plain: Any = np.asarray(getval(radius))[()]
        if not isinstance(plain, Real):
            raise TypeError(f"The radius of a self-contact is one real number, not {radius!r}.")
        if not 0 < float(plain) < np.inf:
            raise ValueError(f"The radius of a self-contact must be positive and finite: {plain}.")
        _position_factor(state_of(reference, whole_for="SelfContact").space)
        self._reference = reference
        self._radius = radius
        self._fixed: Any = None

    def __repr__(self) -> str:
        return f"<SelfContact of radius {float(getval(self._radius)):g}>"

    def _among(self, fixed: Any) -> "SelfContact":
        informed = copy.copy(self)
        informed._fixed = fixed  # noqa: SLF001
        return informed

    def _unloaded(self, space: Discretisation) -> Array:
        """Return the unloaded positions ``(n, d)`` at the nodes of `space`."""
        reference = state_of(self._reference)
        index = _position_factor(reference.space)
        if reference.space.matches(space):
            return reference.points[index]
        return reference.space.target.read_points(
            self._reference(space.nodes), space.count, "unloaded values"
        )[index]

    def _discretised(self, start: State) -> "TubeRows":
        space = start.space
        space.team.refuse("Self-contact", "Run it in one process.")
        index = _position_factor(space)
        factor = space.factors[index]
        ties = [np.empty((2, 0), int)]
        for pairs in pairs_of(space, self._fixed):
            if np.isin(pairs.columns, np.r_[factor.steps]).any():
                ties.append(np.array([pairs.nodes, pairs.others]))
        diameter = 2 * float(getval(self._radius))
        segments = TubeSegments(factor.layout, self._unloaded(space) / diameter, np.hstack(ties))
        rows = TubeRows(segments, index, self._radius)
        rows.require_apart(start)
        return rows


class TubeRows(ConstraintSet):
    """A row for each pair of features of `segments` that nearly touch, in the unit of length.

    The positions are the factor `index`. A soft spring may still push after its gap has opened, so
    a pair that has touched keeps its row until the next time or load.
    """

    has_dependent_rows = True

    def __init__(self, segments: TubeSegments, index: int, radius: Traced) -> None:
        self.segments = segments
        self.index = index
        self.radius = radius
        self.diameter = 2 * float(getval(current(radius)))
        self.name = f"self-contact of radius {self.diameter / 2:g}"
        self._touched = np.empty(0, np.int64)
        self._last_near = self._touched
        self._cached_hessians: tuple[State, Array, Array] | None = None
        self._least: tuple[State, float] | None = None

    def _curves(self, point: State) -> Array:
        """Return the control points ``(features, m, d)``, in diameters."""
        return self.segments.curves(point.points[self.index] / self.diameter)

    def _candidates(self, motion: Array, distance: float) -> Array:
        """Return the pairs of features ``(k, 2)`` that a `motion` may bring within `distance`."""
        segments = self.segments
        centres, radii = collisions.bounding_spheres(motion)
        pairs = collisions.near_pairs(centres[: segments.count], radii[: segments.count], distance)
        pairs = segments.features_of(pairs)
        pairs = pairs[collisions.may_meet(centres, radii, pairs, distance)]
        return pairs[~segments.are_neighbours(pairs)]

    def _near(self, curves: Array) -> Array:
        """Return the pairs of features ``(k, 2)`` that may be within `_NEAR` of each other."""
        pairs = self._candidates(np.stack([curves, curves], axis=1), _NEAR)
        chords = bezier.length(bezier.closest_on_chords(curves[pairs])[1])
        return pairs[chords - bezier.sagittas(curves[pairs]).sum(axis=1) < _NEAR]

    def _closest(self, point: State) -> tuple[float, int]:
        """Return the least distance in diameters, or one if that is less, and its pair's key."""
        curves = self._curves(point)
        pairs = self._near(curves)
        if not len(pairs):
            return 1.0, 0
        distances = gaps.distances(curves[pairs]).values
        return min(float(distances.min()), 1.0), int(self.segments.keys(pairs[distances.argmin()]))

    def require_apart(self, start: State) -> None:
        """Raise if two parts of the centre line of `start` meet."""
        distance, key = self._closest(start)
        if distance < _CROSSING:
            raise ValueError(
                f"The centre line of the start meets itself{self.place(start, key)}, so the "
                f"{self.name} cannot tell which part lies on which side. Move them apart, or join "
                "them there by a common vertex or a Tie."
            )

    def _expansion(
        self, curves: Array, keys: Array, with_hessians: bool, thickening: float = 1.0
    ) -> gaps.GapJet:
        """Return the gaps of `keys`, with their derivatives in the nodal values of both cells.

        They are those of a tube whose radius is multiplied by `thickening`.
        """
        pairs = self.segments.pairs(keys)
        diameter = thickening * self.diameter
        lengths = self.segments.lengths[pairs[:, 0]] / thickening
        values, gradients, hessians = gaps.gaps(curves[pairs] / thickening, lengths, with_hessians)
        identities = np.eye(2), np.eye(curves.shape[2])
        chain = np.einsum("kaij,ab,xy->kaixbjy", self.segments.weights[pairs], *identities)
        chain = chain.reshape(len(keys), gradients.shape[1], gradients.shape[1])
        if hessians is not None:
            hessians = chain.mT @ hessians @ chain / diameter
        return gaps.GapJet(values * diameter, (gradients[:, None] @ chain)[:, 0], hessians)

    def _nodes(self, keys: Array) -> Array:
        """Return the nodes ``(k, 2 m)`` of the two cells of each row."""
        nodes = self.segments.nodes[self.segments.pairs(keys)]
        return np.hstack([nodes[:, 0], nodes[:, 1]])

    def gaps(self, point: State) -> Gaps:
        curves = self._curves(point)
        self._last_near = self.segments.keys(self._near(curves))
        keys = np.union1d(self._last_near, self._touched)
        dim = point.space.target.dim
        width = point.space.count * dim
        if not len(keys):
            return Gaps(keys, np.empty(0), scipy.sparse.csr_matrix((0, width)))
        values, gradients, _ = self._expansion(curves, keys, False)
        self._touched = np.union1d(self._touched, keys[values <= 0])
        columns = self._nodes(keys)[..., None] * dim + np.r_[point.space.factors[self.index].steps]
        rows = np.arange(len(keys)).repeat(gradients.shape[1])
        entries = gradients.ravel(), (rows, columns.ravel())
        matrix = scipy.sparse.csr_matrix(entries, (len(keys), width))
        matrix.eliminate_zeros()
        return Gaps(keys, values, matrix)

    def _hessians(self, point: State, keys: Array) -> Array:
        """Return the gaps' Hessians. They are cached for the search for the active rows."""
        cached = self._cached_hessians
        if cached is None or cached[0] is not point or not is_among(keys, cached[1]).all():
            hessians = self._expansion(self._curves(point), keys, True).hessians
            assert hessians is not None
            cached = self._cached_hessians = point, keys, hessians
        return cached[2][cached[1].searchsorted(keys)]

    def curvature(self, point: State, keys: Array, weights: Array) -> Operator:
        space = point.space
        dim = space.target.dim
        steps = space.factors[self.index].steps
        hessians = self._hessians(point, keys)
        nodes = self._nodes(keys)
        count = nodes.shape[1]
        width = steps.stop - steps.start
        hessians = hessians.reshape(len(keys), count, width, count, width).swapaxes(2, 3)
        blocks = np.zeros((len(keys), count, count, dim, dim))
        blocks[..., steps, steps] = hessians * weights[:, None, None, None, None]
        rows = nodes.repeat(count, axis=1).ravel()
        columns = np.tile(nodes, count).ravel()
        empty = BlockMatrix(space.pattern, dim)
        return Operator(plus_blocks(empty, rows, columns, blocks.reshape(-1, dim, dim)))

    def changes(self, point: State, keys: Array, weights: Array) -> tuple[Traced, Traced]:
        forces = np.zeros((point.space.count, point.space.target.dim))
        if not len(keys):
            return np.zeros(0), forces
        curves = self._curves(point)
        thin = self._expansion(curves, keys, False, 1 - _RADIUS_STEP)
        thick = self._expansion(curves, keys, False, 1 + _RADIUS_STEP)
        nodes = self._nodes(keys)
        gradients = weights[:, None] * (thick.gradients - thin.gradients)
        on_positions = forces[:, point.space.factors[self.index].steps]
        np.add.at(on_positions, nodes, gradients.reshape(*nodes.shape, -1))
        change = current(self.radius) / (_RADIUS_STEP * self.diameter)
        return change * (thick.values - thin.values), change * forces

    def place(self, point: State, key: int) -> str:
        pair = self.segments.pairs(np.array([key]))
        curves = self._curves(point)[pair]
        parameters = bezier.closest_parameters(curves, np.zeros((1, 2)), np.ones((1, 2)))[0]
        basis = bezier.bernstein(parameters, curves.shape[2])[:, 0]
        position = self.diameter * np.einsum("am,amd->d", basis, curves[0]) / 2
        shares = np.einsum("am,amn->an", basis, self.segments.weights[pair[0]])
        first, second = self.segments.nodes[pair[0], shares.argmax(axis=1)]
        rounded = np.round(position / self.diameter, 9) * self.diameter + 0.0
        coordinates = ", ".join(f"{x:.6g}" for x in rounded)
        return f" near the nodes {first} and {second}, at ({coordinates})"

    def reach(self, point: State, steps: Array) -> float:
        moves = steps[:, point.space.factors[self.index].steps] / self.diameter
        if not np.isfinite(moves).all():
            return 1.0  # the solver rejects such a step itself
        if self._least is None or self._least[0] is not point:
            self._least = point, self._closest(point)[0]
        distance = self._least[1]
        curves = self._curves(point)
        changes = self.segments.curves(moves - moves.mean(axis=0))
        if 2 * bezier.length(changes).max() <= (1 - _DEEPEST) * distance:
            return 1.0
        motion = np.stack([curves, curves + changes], axis=1)
        pairs = self._candidates(motion, _DEEPEST * distance)
        return collisions.time_of_impact(
            motion[pairs], _DEEPEST * distance, _DEEP_ENOUGH * distance
        )

    def at_time(self, time: float | None) -> "TubeRows":
        later = copy.copy(self)
        later._touched = np.intersect1d(self._touched, self._last_near)  # noqa: SLF001
        return later
