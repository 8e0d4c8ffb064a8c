"""How far a step may go before it passes through an obstacle, of which only the gap is known.

The step is cut into intervals. One is *safe* for a site if the tangent planes of the gap at both
its ends keep the site well clear, or if the gap is nearly linear over it. Round a convex obstacle
the first proves that nothing is touched, and a site that passes through turns the gradient round,
which fails the second. This is a kind of conservative advancement.

A site may enter the obstacle, since only then does it feel a force, but it must stay *shallow*.
That is probed by going further down the gradient, where it must not come out again.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.problems.constraints.sites import SiteValues, Slopes
from gfe_geom.runtime.aliases import Array

_CLEAR = 0.5  # the share of its gap that a site keeps, by a tangent plane, if it stays well clear
_LEAST_COSINE = 0.9  # of the angle by which the gradient may turn within one interval
_NONLINEAR = 0.05  # of the gap's greatest change: what a smooth gap may differ from a parabola
_NOISE = 1e-11  # of the values' magnitude: a move whose effect on a gap may be lost in rounding
_MOST_INTERVALS = 120  # halving them this often resolves any obstacle
_PROBE = 4.0  # times a site's depth, which keeps it in the outer third of a round peg
_PROBE_OF_START = 1.5  # well below, so that no site passes for deep that a step has left shallow
_ENOUGH_DEPTH = 0.25  # of a depth that is too great: no use in going nearer to the limit

# The gap of site values, at the wanted sites or for None at all.
Evaluate = Callable[[SiteValues, Array | None], Slopes]


class Sweep:
    """The tests of a step for one list of sites.

    Parameters
    ----------
    evaluate : Evaluate
    weights : array, ``(dim,)``
        The size of the step in each factor, which makes their gradients comparable.
    magnitudes : array, ``(dim,)``
        The size of the values.
    slides : bool
        Whether the sites move in the mesh, so that their gaps may also change with ``w.x``.
    """

    def __init__(
        self, evaluate: Evaluate, weights: Array, magnitudes: Array, *, slides: bool = False
    ) -> None:
        self._slides = slides
        self._evaluate = evaluate
        self._weights = weights
        self._magnitudes = magnitudes

    def _noise(self, at: Slopes) -> Array:
        return _NOISE * (np.abs(at.gradients) @ self._magnitudes)

    def _directions(self, gradients: Array) -> Array:
        """Return the weighted `gradients` as unit rows, or zero rows."""
        weighted = gradients * self._weights
        weighted /= np.maximum(np.abs(weighted).max(axis=1, keepdims=True), 1e-300)
        return weighted / np.maximum(np.linalg.norm(weighted, axis=1, keepdims=True), 1e-300)

    def is_deep(self, at: Slopes, wanted: Array, further: float = _PROBE) -> Array:
        """Return the mask of the `wanted` sites that are not shallow.

        Each goes on by `further` times its depth, where its gap must be lower still.
        """
        wanted = wanted & (at.gaps < -self._noise(at))
        if not wanted.any():
            return wanted
        moves = self._directions(at.gradients) * self._weights
        slopes = (moves * at.gradients).sum(axis=1)
        wanted &= slopes > 0
        lengths = np.where(wanted, further * at.gaps / np.where(wanted, slopes, 1), 0)
        try:
            probed = self._evaluate(at.values.moved(lengths[:, None] * moves), wanted).gaps
        except REJECTED:
            return wanted
        # A gap that is not defined further in, such as a root, has no other side to come out at.
        return wanted & (probed > at.gaps + self._noise(at))

    def is_safe(self, a: Slopes, b: Slopes) -> Array:
        """Return the mask of the sites that surely pass through nothing between `a` and `b`."""
        move = a.values.log(b.values)
        gradients = b.values.transport(b.gradients, a.values)
        first = (a.gradients * move).sum(axis=1)
        last = (gradients * move).sum(axis=1)
        is_clear = (a.gaps > 0) & (b.gaps > 0)
        is_clear &= (first >= (_CLEAR - 1) * a.gaps) & (-last >= (_CLEAR - 1) * b.gaps)
        if is_clear.all():
            return is_clear
        cosines = (self._directions(a.gradients) * self._directions(gradients)).sum(axis=1)
        greatest = np.abs(a.gradients * move).sum(axis=1) + np.abs(gradients * move).sum(axis=1)
        allowed = np.abs(first - last) / 2 + _NONLINEAR * greatest + self._noise(a)
        is_smooth = np.abs(b.gaps - a.gaps - (first + last) / 2) <= allowed
        is_smooth |= self._slides
        # At an edge of the obstacle the gradient jumps, however short the interval is.
        depths = -np.minimum(a.gaps, b.gaps)
        is_short = np.maximum(greatest, np.abs(b.gaps - a.gaps)) <= depths + self._noise(a)
        return is_clear | is_short | (is_smooth & (cosines >= _LEAST_COSINE))

    def reach(self, slopes_at: Callable[[float], Slopes]) -> float:
        """Return the share of the step that is safe, given the sites at any share of it."""
        start = here = slopes_at(0.0)

        @cache
        def is_watched() -> Array:
            """Return the mask of the sites that start shallow. Others may come out on any side."""
            is_deep = self.is_deep(start, np.isfinite(start.gaps), further=_PROBE_OF_START)
            is_at_centre = (start.gaps < 0) & ~start.gradients.any(axis=1)
            return ~(is_deep | is_at_centre)

        done = 0.0
        length = 1.0
        for _ in range(_MOST_INTERVALS):
            share = min(done + length, 1.0)
            length = (share - done) / 2
            try:
                there = slopes_at(share)
                is_doubtful = ~self.is_safe(here, there) & np.isfinite(start.gaps)
            except REJECTED:
                continue
            if is_doubtful.any() and (is_doubtful & is_watched()).any():
                continue
            is_deep = self.is_deep(there, there.gaps < start.gaps)
            if is_deep.any() and (is_deep & is_watched()).any():
                if done and (here.gaps < _ENOUGH_DEPTH * there.gaps)[is_deep].any():
                    break
                continue
            if share == 1:
                return 1.0
            here = there
            done = share
            length *= 4
        return done or length
