"""The path of least energy between two minima, with each saddle and minimum on it.

The string relaxes roughly. Then its critical points are found and pinned, until minima and saddles
alternate, and the string relaxes between them. It is complete once it descends from each saddle,
on both sides of the unstable mode, to the two minima next to it. Where that fails, the string gets
more images. Where that fails too, a new string is grown from the first minimum.

See docs/theory.md#transition-paths.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.runtime.warn import warn
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.progress import Iteration
from gfe_geom.solvers.transition.climb import Climb, LostError
from gfe_geom.solvers.transition.descents import SAME, Descents
from gfe_geom.solvers.transition.interpolation import ROUGH, grown_images, relaxed_between
from gfe_geom.solvers.transition.landscape import Landscape, PathImage
from gfe_geom.solvers.transition.ridge import off_ridge
from gfe_geom.solvers.transition.shifts import centred, shifted
from gfe_geom.solvers.transition.string import String, locate

_FINE = 1e-5  # of the range of energies: what an image may still gain in the end
_LEAST_HILL = 3  # times the rounding of the energy: a lower one may be noise

_LEAST_COUNT = 9  # fewer images seldom resolve a pass, so the search uses these at least
_FIRST_COUNT = 15  # any more that are wanted are added once the path has been found
_SEGMENTS_PER_STRETCH = 3  # on average, at least, so that each descent is seen
_MOST_COUNT = 100  # a coarse string is doubled until it has as many, each with its Hessian
_MOST_REFINEMENTS = 3  # each doubles the images
_MOST_BISECTIONS = 30  # a pass that is nearer to a minimum is lost in rounding

_PATIENCE = 20  # sweeps after which the critical points are sought, however rough the string is
_SWEEPS_IN_L2 = 20  # a search that takes more may be held up by nodes that snap
_FOLDS = 5  # at the highest image, after which the metric is taken to be the cause
_MANY_MINIMA = 10  # with nodes that snap, so many on the way are taken to come from the mesh

_SNAPPING = (
    "Single nodes snap by themselves, as they do if a wall is thinner than a cell. The mesh then "
    "decides the barrier, and each cell may add a minimum to the path. Refine it, or stiffen the "
    "term that couples the nodes."
)


class NoBarrierError(Exception):
    """The ends of a path are one minimum, or are joined by minima."""


class PathSearch:
    """The search from the points `guess`, for a path of `count` images.

    Attributes
    ----------
    history : list of Iteration
        For each sweep, the energy of the highest image and the norm of its gradient. The error is
        the most that an image could gain, as a share of the range of energies.
    """

    def __init__(
        self, landscape: Landscape, guess: list[Point], count: int, max_sweeps: int, bar: Any
    ) -> None:
        self.landscape = landscape
        self.count = count
        self.max_sweeps = max_sweeps
        self.bar = bar
        self.history: list[Iteration] = []
        self._guess = guess
        self._string: String | None = None
        self._refinements = 0
        self._folds = 0
        self._least_length = 0.0
        self._has_warned = False

    @property
    def points(self) -> list[Point]:
        """The path as it stands, which is fit to be the guess of another search."""
        return self._guess if self._string is None else [image.u for image in self._string.images]

    def run(self) -> list[PathImage]:
        """Return the images of the path, or raise a `ConvergenceError` or a `NoBarrierError`.

        Raises one of `exceptions.REJECTED` if the energy is not defined on the guess.
        """
        with serial_blas(), np.errstate(all="ignore"):
            self._string = self._first_string()
            try:
                self._search()
            except (BreakdownError, ConvergenceError, *REJECTED) as failure:
                raise self._no_path(self._string, failure) from None
            return self._string.thinned(self.count)

    def _no_path(self, string: String, failure: Exception) -> ConvergenceError:
        """Return the error for the user, when a `failure` has ended the search at `string`."""
        further = "a third state" if len(self._guess) == 2 else "further states"
        message = (
            f"transition_path found no path. Give the guess {further} near the pass, or go on "
            f"from this error's states. It stopped since {str(failure).rstrip('.')}."
        )
        if string.has_concave_node:
            message += f" {_SNAPPING}"
        return ConvergenceError(message, string.highest.u, tuple(self.history))

    def _search(self) -> None:
        """Find the path, and if the body is free, add its shift only afterwards."""
        landscape = self.landscape
        given = self._string
        assert given is not None
        without_shift = centred(landscape, given.images)
        if without_shift is not None:
            images, shift = without_shift
            string = String(landscape, images, given.count)
            self._least_length = SAME * string.lengths.sum()
            string = self._solved(string)
            shares = np.linspace(0, 1, len(string.images))
            moved = shifted(landscape, string.images, [share * shift for share in shares])
            if moved is not None:
                string.images = moved
                return
        self._solved(given)

    def _solved(self, string: String) -> String:
        """Return the complete string from `string`, or else from one that is grown in its place."""
        self._string = string
        try:
            self._iterate(string)
        except BreakdownError:
            if len(self.history) >= self.max_sweeps:
                raise
            self._refinements = 0
            inner = map(self.landscape.image, self._guess[1:-1])
            guess = [string.images[0], *inner, string.images[-1]]
            images = grown_images(self.landscape, guess, _FIRST_COUNT)
            string = String(self.landscape, images, len(images))
            self._string = string
            self._iterate(string)
        return string

    def _relaxed_end(self, u: Point, which: str) -> PathImage:
        """Return the minimum below the end `u` of the guess, or say `which` end has none."""
        try:
            return self.landscape.minimum_below(u)
        except ConvergenceError as failure:
            message = f"The {which} state relaxes to no minimum, so give one that is nearer to it."
            raise ConvergenceError(f"{message} {failure}", failure.u, failure.history) from None

    def _first_string(self) -> String:
        """Return evenly spaced images on the guess, between the minima below its ends."""
        landscape = self.landscape
        guess = self._guess
        first = self._relaxed_end(guess[0], "first")
        last = self._relaxed_end(guess[-1], "last")
        landscape.measure(first, guess)
        lengths = np.array([landscape.separation(a, b) for a, b in pairwise(guess)])
        apart = landscape.separation(first.u, last.u)
        is_loop = landscape.separation(guess[0], guess[-1]) < lengths.sum() / 2
        if not (is_loop or apart > SAME * lengths.sum()) or not lengths.any():
            raise NoBarrierError("they relax to the same minimum")
        self._least_length = SAME * lengths.sum()
        count = max(min(self.count, max(len(guess), _FIRST_COUNT)), _LEAST_COUNT)
        if len(guess) >= count:
            return String(landscape, [first, *map(landscape.image, guess[1:-1]), last], count)
        places = (locate(lengths, s) for s in np.linspace(0, lengths.sum(), count)[1:-1])
        inner = [landscape.image_between(guess[k], guess[k + 1], share) for k, share in places]
        return String(landscape, off_ridge(landscape, [first, *inner, last], lengths.sum()), count)

    def _iterate(self, string: String) -> None:
        """Sweep and pin in turns, until `string` is a complete path of `count` images."""
        descents = Descents(string)
        waited = 0
        while len(self.history) < self.max_sweeps:
            gain = self._sweep(string)
            waited += 1
            if gain > ROUGH and waited < _PATIENCE:
                continue
            waited = 0
            # Each snap of a node is a corner of the path, across which a coarse string never rests.
            if gain > ROUGH and string.has_concave_node and self._double_if_coarse(string):
                continue
            try:
                has_new_saddles = self._pin_saddles(string)
                if has_new_saddles or gain or not descents.verify():
                    continue
            except LostError as failure:
                self._refine(string, failure)
                continue
            if self._double_if_coarse(string):
                continue
            if string.count >= self.count:
                return
            string.count = self.count
        raise BreakdownError(f"it reached max_iterations = {self.max_sweeps} sweeps")

    def _double_if_coarse(self, string: String) -> bool:
        """Double the images of a coarse `string`, unless it has very many. Return whether so."""
        if not (string.is_coarse and string.count < _MOST_COUNT):
            return False
        string.double()
        return True

    def _warn_if_pinned_by_mesh(self, string: String) -> None:
        """Warn, once and early, of a path that passes a minimum for each node that snaps."""
        inner_minima = sum(image.kind == "minimum" for image in string.images[1:-1])
        if not self._has_warned and inner_minima >= _MANY_MINIMA and string.has_concave_node:
            self._has_warned = True
            warn(f"The path has many minima, so the search is slow. {_SNAPPING}")

    def _sweep(self, string: String) -> float:
        """Space and relax the images once, and return the gain of `String.sweep`."""
        landscape = self.landscape
        self._warn_if_pinned_by_mesh(string)
        if len(self.history) == _SWEEPS_IN_L2:
            landscape.weight_snapping_nodes(string.images)
        landscape.measure(string.highest, self.points)
        if not np.ptp(string.energies) > landscape.rounding:
            self._look_between(string)
        string.count = max(string.count, _SEGMENTS_PER_STRETCH * len(string.stretches) + 1)
        self._folds += string.unfold()
        landscape.splits_components = self._folds >= _FOLDS
        if not string.lengths.sum() > self._least_length:
            raise NoBarrierError("they relax to the same minimum, and the loop between contracts")
        string.respace()
        has_saddle = any(image.kind == "saddle" for image in string.images)
        gain = string.sweep(_FINE if has_saddle else ROUGH / 3)
        top = string.highest
        self.history.append(Iteration(top.energy, landscape.unknowns.norm(top.gradient), gain, 0))
        barrier = top.energy - string.images[0].energy
        self.bar.set_postfix_str(f"barrier {barrier:.6g}, error {gain:.1e}", refresh=False)
        self.bar.update()
        return gain

    def _look_between(self, string: String) -> None:
        """Add an image to each segment of a level string, which may have missed every hill."""
        landscape = self.landscape
        level = string.images[0].energy
        images = string.images[:1]
        for a, b in pairwise(string.images):
            if landscape.separation(a.u, b.u):
                images.append(relaxed_between(landscape, a, b, level))
            images.append(b)
        if not max(image.energy for image in images) > level + _LEAST_HILL * landscape.rounding:
            raise NoBarrierError("the energy is constant along a path between them")
        string.images = images
        string.count = len(images)

    def _refine(self, string: String, failure: LostError) -> None:
        """Double the images and release the saddles, after a `failure` on too coarse a string."""
        if self._refinements == _MOST_REFINEMENTS:
            raise BreakdownError(f"{failure}, even with {string.count} images")
        self._refinements += 1
        self.landscape.weight_snapping_nodes(string.images)
        string.double()
        string.images = [
            replace(image, kind="regular") if image.kind == "saddle" else image
            for image in string.images
        ]

    def _pin_saddles(self, string: String) -> bool:
        """Climb to a saddle between any two minima that have none. Return whether any had none."""
        images = string.images
        bare = [(a, b) for a, b in string.stretches if images[a].kind == images[b].kind]
        for first, last in reversed(bare):  # inserting an image leaves the earlier indices valid
            index = first + int(string.energies[first : last + 1].argmax())
            if index in (first, last):
                index = self._bracket_pass(string, index, 1 if index == first else -1)
            reach = float(string.lengths[index - 1 : index + 1].mean())
            images[index] = Climb(self.landscape, images[index], string.tangent(index), reach).run()
        return bool(bare)

    def _bracket_pass(self, string: String, index: int, side: int) -> int:
        """Insert images between a minimum and its lower neighbour, until one is higher than both.

        The minimum is image `index`, and its neighbour ``index + side``. Returns the new index.
        """
        images = string.images
        level = images[index].energy
        place = max(index, index + side)
        for _ in range(_MOST_BISECTIONS):
            between = relaxed_between(self.landscape, images[place - 1], images[place], level)
            images.insert(place, between)
            if images[place].energy > level + self.landscape.rounding:
                return place
            if side < 0:  # the minimum has moved up by one place
                place += 1
        if len(string.stretches) > 1:
            raise LostError("no pass was found between two minima on the way")
        raise NoBarrierError("the energy does not rise along a path between them")
