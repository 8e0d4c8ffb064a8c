"""The path of least energy between two minima, with each saddle and minimum on it.

The string relaxes roughly. Then its critical points are found and pinned, until minima and saddles
alternate, and the string relaxes between them. It is complete once it descends from each saddle,
on both sides of the unstable mode, to the two minima next to it. Where that fails, the string gets
more images. Where that fails too, a new string is grown from the first minimum.

See docs/theory.md#transition-paths.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from gfe_geom.exceptions import REJECTED, ConvergenceError
from gfe_geom.runtime.threads import serial_blas
from gfe_geom.solvers.linearisation import BreakdownError
from gfe_geom.solvers.problem import Point
from gfe_geom.solvers.progress import Iteration
from gfe_geom.solvers.transition.climb import Climb, LostError
from gfe_geom.solvers.transition.dips import hidden_dip
from gfe_geom.solvers.transition.hyperplane import Hyperplane
from gfe_geom.solvers.transition.landscape import Landscape, PathImage
from gfe_geom.solvers.transition.shifts import centred, shifted
from gfe_geom.solvers.transition.string import String, locate

# Shares of the range of energies along the path.
_ROUGH = 3e-3  # what an image may still gain when the critical points are sought
_FINE = 1e-5  # and in the end
_SHALLOW = 1e-4  # a dip that is less deep is not searched for a minimum
_HILL = 0.05  # such a rise parts two minima, although a probe between them may slide off it

_LEDGE = 0.5  # a segment that is less steep than this share of both its neighbours is a ledge
_PATIENCE = 20  # sweeps after which the critical points are sought, however rough the string is
_LEAST_COUNT = 9  # fewer images seldom resolve a pass, so the search uses these at least
_FIRST_COUNT = 15  # any more that are wanted are added once the path has been found
_SEGMENTS_PER_STRETCH = 3  # on average, at least, so that each descent is seen
_MOST_COUNT = 100  # a coarse string is doubled until it has as many, each with its Hessian
_MOST_REFINEMENTS = 3  # each doubles the images
_FOLDS = 5  # at the highest image, after which the metric is taken to be the cause
_MOST_GROWTH_STEPS = 40  # of an image that is added to a growing string
_MOST_BISECTIONS = 30  # a pass that is nearer to a minimum is lost in rounding
_MOST_RELAXATIONS = 8  # of an image that a bisection has inserted
_MOST_SLIDES = 30  # short steps towards a minimum, before steps of any length may follow
_PROBE = (3 - 5**0.5) / 2  # the golden section of a segment, which no period of the energy divides
_SAME = 1e-4  # of the path's length: two minima that are nearer are one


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
        self._descended: set[tuple[PathImage, PathImage]] = set()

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
                top = self._string.images[self._string.energies.argmax()]
                further = "a third state" if len(self._guess) == 2 else "further states"
                message = (
                    f"transition_path found no path. Give the guess {further} near the pass, or "
                    f"go on from this error's states. It stopped since {str(failure).rstrip('.')}."
                )
                raise ConvergenceError(message, top.u, tuple(self.history)) from None
            return self._string.thinned(self.count)

    def _search(self) -> None:
        """Find the path, and if the body is free, add its shift only afterwards."""
        landscape = self.landscape
        given = self._string
        assert given is not None
        without_shift = centred(landscape, given.images)
        if without_shift is not None:
            images, shift = without_shift
            string = String(landscape, images, given.count)
            self._least_length = _SAME * string.lengths.sum()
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
            self._string = string = self._grown_string(string.images[0], string.images[-1])
            self._iterate(string)
        return string

    def _grown_string(self, first: PathImage, last: PathImage) -> String:
        """Return a string along the guess, each of whose images is relaxed before the next is made.

        So none lies far from the path. On the guess itself, a stiff body may be so squeezed that
        each image crumples in a way of its own.
        """
        goals = [*map(self.landscape.image, self._guess[1:-1]), last]
        parts = math.ceil(_FIRST_COUNT / len(goals))
        images = [first]
        for goal in goals:
            for left in range(parts, 1 if goal is last else 0, -1):
                images.append(self._probe(images[-1], goal, 1 / left, first.energy, grows=True))
        return String(self.landscape, [*images, last], len(images) + 1)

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
        lengths = np.array([self._distance(a, b) for a, b in pairwise(guess)])
        apart = self._distance(first.u, last.u)
        is_loop = self._distance(guess[0], guess[-1]) < lengths.sum() / 2
        if not (is_loop or apart > _SAME * lengths.sum()) or not lengths.any():
            raise NoBarrierError("they relax to the same minimum")
        self._least_length = _SAME * lengths.sum()
        count = max(min(self.count, max(len(guess), _FIRST_COUNT)), _LEAST_COUNT)
        if len(guess) >= count:
            inner = [landscape.image(u) for u in guess[1:-1]]
        else:
            places = (locate(lengths, s) for s in np.linspace(0, lengths.sum(), count)[1:-1])
            inner = [landscape.image_between(guess[k], guess[k + 1], share) for k, share in places]
        return String(landscape, [first, *inner, last], count)

    def _distance(self, a: Point, b: Point) -> float:
        """Return the distance of two points, which is infinite if no shortest way is unique."""
        unknowns = self.landscape.unknowns
        try:
            # The maximised values of a point are only a guess, so they must not count.
            return self.landscape.length(unknowns.log(a, b) * unknowns.free)
        except REJECTED:
            return np.inf

    def _iterate(self, string: String) -> None:
        """Sweep and pin in turns, until `string` is a complete path of `count` images."""
        waited = 0
        while len(self.history) < self.max_sweeps:
            gain = self._sweep(string)
            waited += 1
            if gain > _ROUGH and waited < _PATIENCE:
                continue
            waited = 0
            try:
                has_new_saddles = self._pin_saddles(string)
                if not has_new_saddles and not gain and self._verify_descents(string):
                    if string.is_coarse and string.count < _MOST_COUNT:
                        string.count = 2 * string.count - 1
                    elif string.count < self.count:
                        string.count = self.count
                    else:
                        return
            except LostError as failure:
                self._refine(string, failure)
        raise BreakdownError(f"it reached max_iterations = {self.max_sweeps} sweeps")

    def _sweep(self, string: String) -> float:
        """Space and relax the images once, and return the gain of `String.sweep`."""
        landscape = self.landscape
        landscape.measure(string.images[string.energies.argmax()], self.points)
        if not np.ptp(string.energies) > landscape.rounding:
            self._look_between(string)
        string.count = max(string.count, _SEGMENTS_PER_STRETCH * len(string.stretches) + 1)
        self._folds += string.unfold()
        landscape.splits_components = self._folds >= _FOLDS
        if not string.lengths.sum() > self._least_length:
            raise NoBarrierError("they relax to the same minimum, and the loop between contracts")
        string.respace()
        has_saddle = any(image.kind == "saddle" for image in string.images)
        gain = string.sweep(_FINE if has_saddle else _ROUGH / 3)
        top = string.images[string.energies.argmax()]
        self.history.append(Iteration(top.energy, landscape.unknowns.norm(top.gradient), gain, 0))
        barrier = top.energy - string.images[0].energy
        self.bar.set_postfix_str(f"barrier {barrier:.6g}, error {gain:.1e}", refresh=False)
        self.bar.update()
        return gain

    def _look_between(self, string: String) -> None:
        """Add an image to each segment of a level string, which may have missed every hill."""
        level = string.images[0].energy
        images = string.images[:1]
        for a, b in pairwise(string.images):
            images += [self._probe(a, b, _PROBE, level), b] if self._distance(a.u, b.u) else [b]
        if not max(image.energy for image in images) > level + 3 * self.landscape.rounding:
            raise NoBarrierError("the energy is constant along a path between them")
        string.images = images
        string.count = len(images)

    def _refine(self, string: String, failure: LostError) -> None:
        """Double the images, and release the saddles."""
        if self._refinements == _MOST_REFINEMENTS:
            raise BreakdownError(f"{failure}, even with {string.count} images")
        self._refinements += 1
        string.count = 2 * string.count - 1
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

    def _probe(
        self, a: PathImage, b: PathImage, share: float, level: float, *, grows: bool = False
    ) -> PathImage:
        """Return an image between two, relaxed until its height above `level` is roughly known.

        If it `grows` a string from `a`, its steps are no longer than its way from there.
        """
        landscape = self.landscape
        image = landscape.image_between(a.u, b.u, share)
        reach = landscape.distance(a, b) * (share if grows else 1 / 2)
        for _ in range(_MOST_GROWTH_STEPS if grows else _MOST_RELAXATIONS):
            normal = landscape.tangent(a, image, b)
            spring = abs(landscape.slope(image, normal)) / reach
            plane = Hyperplane(landscape, image, normal, reach, spring)
            step = plane.step()
            if step.potential <= _ROUGH * abs(image.energy - level) + landscape.rounding:
                break
            image = plane.descend(step)
        return image

    def _bracket_pass(self, string: String, index: int, side: int) -> int:
        """Insert images between a minimum and its lower neighbour, until one is higher than both.

        The minimum is image `index`, and its neighbour ``index + side``. Returns the new index.
        """
        images = string.images
        level = images[index].energy
        place = max(index, index + side)
        for _ in range(_MOST_BISECTIONS):
            images.insert(place, self._probe(images[place - 1], images[place], _PROBE, level))
            if images[place].energy > level + self.landscape.rounding:
                return place
            place += side < 0
        if len(string.stretches) > 1:
            raise LostError("no pass was found between two minima on the way")
        raise NoBarrierError("the energy does not rise along a path between them")

    def _verify_descents(self, string: String) -> bool:
        """Return whether the relaxed string descends from each saddle to the minima next to it.

        If it does not, pin a minimum that lies between, or release a saddle that is too low.
        """
        images = string.images
        energies = string.energies
        ways = [
            range(first, last + 1) if images[first].kind == "saddle" else range(last, first - 1, -1)
            for first, last in string.stretches
        ]
        # Inserting an image leaves the earlier indices valid.
        has_pinned = [self._pin_minimum(string, way) for way in reversed(ways)]
        if any(has_pinned):
            return False
        for way in ways:
            if energies[way].max() > energies[way[0]] + self.landscape.rounding:
                images[way[0]] = replace(images[way[0]], kind="regular")
                return False
        for before, image, after in zip(images, images[1:], images[2:], strict=False):
            if image.kind == "saddle" and not self._crosses(before, image, after):
                raise LostError("the path does not cross the saddle along its unstable mode")
        return True

    def _crosses(self, before: PathImage, saddle: PathImage, after: PathImage) -> bool:
        """Tell whether the neighbours of a saddle lie on opposite sides of its unstable mode."""
        assert saddle.unstable is not None
        chords = (self.landscape.chord(saddle, other) for other in (before, after))
        behind, ahead = (self.landscape.inner(saddle.unstable, chord) for chord in chords)
        return behind * ahead < 0

    def _suspects(self, string: String, way: range, shallow: float) -> Iterator[tuple[int, bool]]:
        """Yield the images of `way` near which a minimum may hide, and whether each is in a dip.

        They are those beyond which the energy rises, those on a ledge, and the last.
        """
        images = [string.images[index] for index in way]
        energies = string.energies[way]
        lengths = np.array([self.landscape.distance(a, b) for a, b in pairwise(images)])
        falls = -np.diff(energies) / lengths
        for k in range(1, len(way) - 1):
            is_dip = falls[k] < 0 and energies[k:].max() > energies[k] + shallow
            slope = way.step * self.landscape.slope(images[k], string.tangent(way[k]))
            is_last = k == len(way) - 2
            is_ledge = not is_last and (
                falls[k] + shallow / lengths[k] < _LEDGE * min(falls[k - 1], falls[k + 1])
            )
            if is_dip or is_last or is_ledge or slope * lengths[k] > shallow:
                yield way[k], bool(is_dip)

    def _pin_minimum(self, string: String, way: range) -> bool:
        """Look for a further minimum on the images `way`, from a saddle down to a minimum.

        Returns whether it has joined the string.
        """
        landscape = self.landscape
        images = string.images
        shallow = _SHALLOW * np.ptp(string.energies) + landscape.rounding
        minimum = images[way[-1]]

        def further_minimum(image: PathImage, reach: float, rise: float = 0) -> PathImage | None:
            found = self._slide_down(image, reach, shallow)
            is_parted = rise > _HILL * np.ptp(string.energies)
            if not is_parted and self._is_copy(found, minimum, string, shallow):
                return None
            if any(self._is_same(found, other, string) for other in images if other.is_pinned):
                raise LostError("a saddle does not lead to the minimum that follows it")
            return found

        for index, is_dip in self._suspects(string, way, shallow):
            image = images[index]
            if (image, minimum) in self._descended:
                continue
            reach = landscape.distance(image, images[index + way.step]) / 2
            rise = string.energies[way[way.index(index) :]].max() - image.energy
            found = further_minimum(image, reach, rise)
            if found is not None:
                images[index] = found
                return True
            if is_dip:
                raise LostError("the path has a dip that holds no minimum")
            self._descended.add((image, minimum))
        for upper, lower in pairwise(way):
            dip = hidden_dip(landscape, images[upper], images[lower], shallow)
            found = None if dip is None else further_minimum(*dip)
            if found is not None:
                images.insert(max(upper, lower), found)
                return True
        return False

    def _slide_down(self, image: PathImage, reach: float, shallow: float) -> PathImage:
        """Return the minimum below `image`. Steps of at most `reach` keep to its basin."""
        image = replace(image, trust=1.0)
        for _ in range(_MOST_SLIDES):
            space = Hyperplane(self.landscape, image, None, reach, 0.0)
            step = space.step()
            if step.potential <= shallow:
                break
            image = space.descend(step)
        return self.landscape.minimum_below(image.u)

    def _is_same(self, a: PathImage, b: PathImage, string: String) -> bool:
        """Tell whether two images are one point, on the scale of the whole `string`."""
        return self._distance(a.u, b.u) <= _SAME * string.lengths.sum()

    def _is_copy(self, a: PathImage, b: PathImage, string: String, shallow: float) -> bool:
        """Tell whether two minima are one, or are joined by minima, as under a symmetry."""
        if self._is_same(a, b, string):
            return True
        if abs(a.energy - b.energy) > shallow or self._distance(a.u, b.u) == np.inf:
            return False
        return self._probe(a, b, _PROBE, a.energy).energy <= a.energy + shallow
