"""The rows of an obstacle: one at each node, and sliding ones where it is sharper than the mesh.

The keys count the nodal sites, then all segments, and then all triangles. See
docs/theory.md#between-the-nodes.
"""

from contextlib import suppress
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.sparse

from gfe_geom.autodiff.outer import paused
from gfe_geom.exceptions import REJECTED, NotFiniteError
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.forms.pointwise.backends import Backends
from gfe_geom.forms.pointwise.traces import TraceCache
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.linear.operator import Operator
from gfe_geom.problems.constraints.contacts import SlidingContacts
from gfe_geom.problems.constraints.layout import ContactLayout
from gfe_geom.problems.constraints.restriction import with_time
from gfe_geom.problems.constraints.simplices import SHARP_TURN, sampling_batches
from gfe_geom.problems.constraints.sites import SiteValues, Slopes
from gfe_geom.problems.constraints.sweep import Sweep
from gfe_geom.problems.equation import has_read_time, watched
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.constraints.protocol import ConstraintSet, Gaps
from gfe_geom.spaces.state import State

_CACHED_STATES = 3  # an iterate, the end of its step, and a correction of that
_EARLIER_TURN = SHARP_TURN / 3  # a solve keeps a sliding row while the turn at it falls again
_UNRESOLVED = 0.2  # of the values' spread: a violation in a cell that no smooth obstacle causes
_TOUCHING = 1e-6  # of the gaps at a simplex's corners: its own is zero at a solution


class _NodalSlopes:
    """The `slopes` of a state at the nodes, and the simplices that are sharp there."""

    def __init__(self, slopes: Slopes, layout: ContactLayout) -> None:
        self.slopes = slopes
        self._layout = layout

    @cached_property
    def sharp(self) -> Array:
        return self._layout.sharp(self.slopes)


class ObstacleRows(ConstraintSet):
    """The rows of a `layout`, for the gap that is the density of `form` at a `time` or load."""

    def __init__(self, name: str, form: Energy, layout: ContactLayout, time: Any = None) -> None:
        self.name = name
        self._given = form
        self._time = time
        self.form = with_time(form, time)
        [self.term] = watched(terms_of(self.form))
        self.layout = layout
        self.sites = layout.sites
        self._traces = TraceCache()
        self._nodal: list[_NodalSlopes] = []
        self._contacts: list[SlidingContacts] = []

    @property
    def reads_time(self) -> bool:
        return has_read_time([self.term])

    def at_time(self, time: float | None) -> "ObstacleRows":
        time = self._time if time is None else time
        return ObstacleRows(self.name, self._given, self.layout, time)

    def _at_nodes(self, point: State) -> _NodalSlopes:
        """Return the slopes at the nodes. The end of a sweep is most often the next iterate."""
        for nodal in self._nodal:
            if _are_equal(nodal.slopes.values.origin, point):
                break
        else:
            slopes = self.sites.slopes(self.term, self.sites.values(point), self._traces)
            nodal = _NodalSlopes(slopes, self.layout)
        others = [each for each in self._nodal if each is not nodal]
        self._nodal = [nodal, *others][:_CACHED_STATES]
        return nodal

    def _contacts_of(self, point: State, numbers: Array) -> SlidingContacts:
        """Find the contact point of each of the simplices with these `numbers`."""
        for contacts in self._contacts:
            if np.array_equal(contacts.numbers, numbers) and _are_equal(contacts.point, point):
                return contacts
        contacts = SlidingContacts(self.layout, self.term, self._traces, point, numbers)
        self._contacts = [contacts, *self._contacts][:_CACHED_STATES]
        return contacts

    def gaps(self, point: State) -> Gaps:
        sliding = self.layout.sliding
        with point.space.team.apart():
            slopes = self._at_nodes(point).slopes
            gaps, gradients = self.sites.gaps(self.term, point, self._traces, slopes)
            keys = np.r_[np.arange(len(gaps)), len(gaps) + sliding]
            counted = self.sites.counted
            if len(sliding):
                values, rows = self._contacts_of(point, sliding).gaps()
                gaps = np.r_[gaps, values]
                gradients = scipy.sparse.vstack([gradients, rows], "csr")
                corners = (self.sites.first_of(part.sites) for part in self.layout.split(sliding))
                counted = np.concatenate([counted, *(counted[each] for each in corners)])
            if not (gaps > -np.inf).all():
                place = self.place(point, int(keys[(gaps > -np.inf).argmin()]))
                raise NotFiniteError(f"The gap of the {self.name} is NaN or infinite{place}.")
        present = gaps < np.inf
        if present.all():
            return Gaps(keys, gaps, gradients, counted)
        return Gaps(keys[present], gaps[present], gradients[present], counted[present])

    def _spread(self, keys: Array, numbers: Array) -> tuple[Array, Array]:
        """Return the `numbers` of some `keys` for all nodal rows, and for all sliding ones."""
        count = self.sites.count
        nodal = np.zeros(count, numbers.dtype)
        nodal[keys[keys < count]] = numbers[keys < count]
        sliding = np.zeros(len(self.layout.sliding), numbers.dtype)
        places = self.layout.sliding.searchsorted(keys[keys >= count] - count)
        sliding[places] = numbers[keys >= count]
        return nodal, sliding

    def curvature(self, point: State, keys: Array, weights: Array) -> Operator:
        space = point.space
        matrix = BlockMatrix(space.pattern, space.target.dim)
        nodal, sliding = self._spread(keys, weights)
        with space.team.apart():
            self.sites.add_hessians(matrix, self.term, point, nodal, self._traces)
            if sliding.any():
                contacts = self._contacts_of(point, self.layout.sliding)
                matrix = contacts.plus_hessians(matrix, sliding)
        return Operator(space.team.algebra.matrix(matrix) if space.team.is_shared else matrix)

    def changes(self, point: State, keys: Array, weights: Array) -> tuple[Traced, Traced]:
        [term] = terms_of(self.form)
        is_nodal, is_sliding = self._spread(keys, np.ones(len(keys), bool))
        nodal, sliding = self._spread(keys, weights)
        gaps, force = self.sites.changes(term, point, is_nodal, nodal)
        if not is_sliding.any():
            return gaps[is_nodal], force
        with paused():
            contacts = self._contacts_of(point, self.layout.sliding)
        between, force_between = contacts.changes(term, is_sliding, sliding)
        return anp.concatenate([gaps[is_nodal], between[is_sliding]]), force + force_between

    def warn_if_unresolved(self, point: State) -> None:
        """Sample the gap in the cells, since one that varies with x may have a spike in any."""
        space = point.space
        with space.team.apart():
            slopes = self._at_nodes(point).slopes
        is_uniform = space.team.max(float(self._traces.holds_everywhere(self.term)))
        if self.sites.nodes is None or is_uniform:
            return
        lengths = NodalValues(space, None).scales(point).lengths
        allowed = _UNRESOLVED * space.team.max(
            float((np.abs(slopes.gradients) @ lengths).max(initial=0))
        )
        # Values that are all zero have no spread, and then what the solver has left is the scale.
        allowed += space.team.max(float(-slopes.gaps.min(initial=0))) / _UNRESOLVED
        gap, where = self._deepest_sample(point)
        if gap < -allowed:
            warn(
                f"The {self.name} holds at the nodes, but its gap is {gap:.3g} between them, at "
                f"{where}. It varies faster than the mesh resolves. Refine the mesh there, or add "
                "an Obstacle with on= at that point."
            )

    def _deepest_sample(self, point: State) -> tuple[float, list[float]]:
        """Return the least gap at many points of the cells, if it is negative, and its place."""
        team = point.space.team
        batches = sampling_batches(point.space, self.layout.on)
        deepest: tuple[float, list[float]] = (0.0, [])
        with team.apart(), suppress(*REJECTED), np.errstate(all="ignore"):
            backends = Backends(point, 0, None, TraceCache())
            for batch in batches:
                gaps = np.nan_to_num(backends.evaluate([self.term], batch).density)
                x = batch.positions().reshape(-1, gaps.size)[:, gaps.argmin()]
                deepest = min(deepest, (float(gaps.min()), x.round(12).tolist()))
        return min(team.collect(deepest))

    def position(self, point: State, key: int) -> Array:
        """Return the coordinates ``(d,)`` in the mesh of a row's contact point."""
        if key < self.sites.count:
            return self.sites.position(key)
        return self._contacts_of(point, np.array([key - self.sites.count])).sites.position(0)

    def place(self, point: State, key: int) -> str:
        where = self.position(point, key).round(12).tolist()
        if self.sites.nodes is None:
            return f" at {where}"
        if key >= self.sites.count:
            return f" between the nodes, at {where}"
        return f" at node {point.space.number(self.sites.nodes[key])}, at {where}"

    def refine(self, point: State, *, is_solution: bool = False) -> bool:
        layout = self.layout
        with point.space.team.apart():
            nodal = self._at_nodes(point)
            new = np.setdiff1d(nodal.sharp, layout.sliding)
            if is_solution:
                new = np.union1d(new, self._touching(point, nodal.slopes))
            # A row that is not violated changes nothing yet, so the solver need not start anew.
            matters = len(new) > 0 and (self._contacts_of(point, new).stencils.least < 0).any()
            if matters or is_solution:
                layout.sliding = np.union1d(layout.sliding, new)
        return point.space.team.max(float(matters or (is_solution and len(new) > 0))) > 0

    def _touching(self, point: State, slopes: Slopes) -> Array:
        """Return the simplices that are no longer sharp, but that a solve has left in contact."""
        numbers = np.setdiff1d(self.layout.sharp(slopes, _EARLIER_TURN), self.layout.sliding)
        if not len(numbers):
            return numbers
        corners = [slopes.gaps[part.sites].min(axis=0) for part in self.layout.split(numbers)]
        least = self._contacts_of(point, numbers).stencils.least
        return numbers[np.abs(least) < _TOUCHING * np.concatenate(corners)]

    def reach(self, point: State, steps: Array) -> float:
        team = point.space.team
        weights = np.empty(steps.shape[1])
        magnitudes = np.empty(steps.shape[1])
        with team.apart():
            for factor, tangents in zip(point.space.factors, point.tangents, strict=True):
                weights[factor.steps] = np.abs(steps[:, factor.steps]).max()
                magnitudes[factor.steps] = max(unit.magnitude for unit in tangents.units())
            share = self._own_reach(point, steps, weights, np.maximum(magnitudes, weights))
        return -team.max(-share)

    def _own_reach(self, point: State, steps: Array, weights: Array, magnitudes: Array) -> float:
        """Sweep the nodes, and then each simplex that has been sharp on their way."""
        sharp = [self.layout.sliding]

        def at_nodes(share: float) -> Slopes:
            nodal = self._at_nodes(point.exp(share * steps) if share else point)
            sharp.append(nodal.sharp)
            return nodal.slopes

        nodal_share = Sweep(self._slopes, weights, magnitudes).reach(at_nodes)
        numbers = np.unique(np.concatenate(sharp))
        if not len(numbers):
            return nodal_share

        def between_nodes(share: float) -> Slopes:
            moved = point.exp(nodal_share * share * steps) if share else point
            return self._contacts_of(moved, numbers).slopes()

        sweep = Sweep(self._slopes, weights, magnitudes, slides=True)
        return nodal_share * sweep.reach(between_nodes)

    def _slopes(self, values: SiteValues, wanted: Array | None = None) -> Slopes:
        is_nodal = values.sites is self.sites
        traces = self._traces if is_nodal else self._traces.of_all_batches()
        return values.sites.slopes(self.term, values, traces, wanted)


def _are_equal(a: State, b: State) -> bool:
    return a is b or all(map(np.array_equal, a.points, b.points))
