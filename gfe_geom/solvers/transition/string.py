"""The string method, with implicit steps: a chain of images that relaxes across itself.

See W. E, W. Ren and E. Vanden-Eijnden, *String method for the study of rare events* (2002).

On a path of least energy the gradient is tangent to the path. With the chord a to the higher
neighbour as the tangent (upwinding), that reads g = κ a for each image. So an image is a minimum of
the energy plus a spring of stiffness κ to that neighbour. A *sweep* takes one trust-region step
towards this minimum for each image, from the highest down, within the hyperplane across the path.
The number of sweeps does not grow with the stiffness, and so not with the mesh.
"""

from itertools import pairwise

import numpy as np

from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.transition.hyperplane import Hyperplane
from gfe_geom.solvers.transition.landscape import Landscape, PathImage

_ENERGY_SHARE = 0.5  # the weight of the change in energy in the spacing, beside the distance
_UNEVEN = 1.6  # the ratio of a segment to its due from which images are spaced anew
_MORE_UNEVEN = 1.03  # each time, that ratio grows by this factor, so that it happens finitely often
_LEAST_SEGMENTS = 2  # of a stretch: an image between its ends shows where the descent goes
_NEAR = 0.15  # of the spacing: an image that lies as near to its due place stays
_HAIRPIN = 0.9  # the cosine of the angle at an image from which the string counts as folded
_CORNER = 0.6  # the cosine of the turn between two chords from which they miss the path between
_MANY_CORNERS = 0.25  # as a share of the images; a path may have a few true ones
_LEAST_COSINE = 0.3  # between a chord and the tangent; it bounds the spring at a corner
_SHARE_OF_GAP = 0.1  # an image's energy is known to this share of its distance from a saddle's
_LEAST_REACH = 0.07  # of the path's length: finer strings take steps longer than their spacing


def locate(lengths: Array, place: float) -> tuple[int, float]:
    """Return the segment that holds the arc length `place`, and the share of it before that."""
    ends = np.cumsum(lengths)
    index = min(int(np.searchsorted(ends, place, side="right")), len(lengths) - 1)
    return index, 1 - (ends[index] - place) / (lengths[index] or 1.0)


def _apportion(lengths: Array, total: int) -> Array:
    """Divide `total` segments among stretches of these `lengths`, so that the longest is least."""
    counts = np.full(len(lengths), _LEAST_SEGMENTS)
    for _ in range(total - counts.sum()):
        counts[np.argmax(lengths / counts)] += 1
    return counts


class String:
    """A chain of `images` from one minimum to another.

    The pinned images divide it into *stretches*.

    Attributes
    ----------
    images : list of PathImage
        A valid path at any moment.
    count : int
        The number of images that `respace` aims at.
    """

    def __init__(self, landscape: Landscape, images: list[PathImage], count: int) -> None:
        self.landscape = landscape
        self.images = images
        self.count = count
        self._uneven = _UNEVEN

    @property
    def energies(self) -> Array:
        """The energy of each image, ``(k,)``."""
        return np.array([image.energy for image in self.images])

    @property
    def lengths(self) -> Array:
        """The length of each segment, ``(k - 1,)``."""
        return np.array([self.landscape.distance(a, b) for a, b in pairwise(self.images)])

    @property
    def stretches(self) -> list[tuple[int, int]]:
        """The indices of the first and last image of each stretch."""
        return list(pairwise(k for k, image in enumerate(self.images) if image.is_pinned))

    @property
    def highest(self) -> PathImage:
        """The image of the highest energy."""
        return self.images[self.energies.argmax()]

    @property
    def has_concave_node(self) -> bool:
        """Whether a node of some image is unstable although all others are held."""
        unknowns = self.landscape.unknowns
        diagonals = [image.system.jacobian.sparse.diagonal() for image in self.images]
        return unknowns.any((np.min(diagonals, axis=0) < 0) & unknowns.free)

    def double(self) -> None:
        """Aim at twice as many segments."""
        self.count = 2 * self.count - 1

    def _cosine(self, index: int) -> float:
        """Return the cosine of the angle at an inner image: −1 if straight, 1 if it is repeated."""
        landscape = self.landscape
        before, image, after = self.images[index - 1 : index + 2]
        chords = [landscape.unit(landscape.chord(image, other)) for other in (before, after)]
        return landscape.inner(*chords) if all(map(landscape.unknowns.any, chords)) else 1.0

    @property
    def is_coarse(self) -> bool:
        """Whether the string has corners all along, as when a wall moves by more than its width."""
        regular = [k for k, image in enumerate(self.images) if not image.is_pinned]
        corners = sum(-self._cosine(k) < _CORNER for k in regular)
        return corners > _MANY_CORNERS * len(self.images)

    def tangent(self, index: int) -> Array:
        """Return the unit tangent ``(n, dim)`` at an inner image."""
        return self.landscape.tangent(*self.images[index - 1 : index + 2])

    def _hyperplane(self, index: int, tangent: Array, reach: float, uphill: int) -> Hyperplane:
        """Return the problem of an image whose higher neighbour is ``index + uphill``."""
        landscape = self.landscape
        image = self.images[index]
        slope = abs(landscape.slope(image, tangent))
        if not uphill:
            return Hyperplane(landscape, image, tangent, reach, slope / reach)
        chord = landscape.chord(image, self.images[index + uphill])
        along = max(
            uphill * landscape.inner(chord, tangent), _LEAST_COSINE * landscape.length(chord)
        )
        return Hyperplane(landscape, image, tangent, reach, slope / along, chord)

    def sweep(self, tolerance: float) -> float:
        """Move each image that can gain more than `tolerance` of the range of energies.

        Returns the largest gain that was in sight, as a share of that range. It is zero if no
        image has moved.
        """
        energies = self.energies
        height = float(np.ptp(energies))
        saddles = [image.energy for image in self.images if image.kind == "saddle"]
        lengths = self.lengths
        reach = max(lengths.mean(), _LEAST_REACH * lengths.sum())
        tangents = {
            k: self.tangent(k) for k, image in enumerate(self.images) if not image.is_pinned
        }
        largest = 0.0
        for index in sorted(tangents, key=lambda k: -energies[k]):
            before, here, after = energies[index - 1 : index + 2]
            uphill = int(after > here) - int(before > here)  # zero at a peak and in a dip
            plane = self._hyperplane(index, tangents[index], reach, uphill)
            step = plane.step()
            gaps = [_SHARE_OF_GAP * abs(saddle - here) for saddle in saddles]
            if step.potential > max(min([tolerance * height, *gaps]), self.landscape.rounding):
                self.images[index] = plane.descend(step)
                largest = max(largest, step.potential / height)
        return largest

    def unfold(self) -> bool:
        """Drop the images at which the string doubles back. Return whether the highest was one."""
        highest = self.highest
        index = 1
        while index < len(self.images) - 1:
            if not self.images[index].is_pinned and self._cosine(index) > _HAIRPIN:
                del self.images[index]
                index = max(index - 1, 1)
            else:
                index += 1
        return highest not in self.images

    def _spacings(self) -> Array:
        """Return the size of each segment, ``(k - 1,)``. A steep one counts as longer."""
        lengths = self.lengths
        rises = np.abs(np.diff(self.energies))
        return lengths / lengths.sum() + _ENERGY_SHARE * rises / (rises.sum() or 1.0)

    def _is_even(self, spacings: Array) -> bool:
        """Tell whether there are `count` images, and their `spacings` are nearly equal."""
        if len(self.images) != self.count:
            return False
        for first, last in self.stretches:
            own = spacings[first:last]
            is_crowded = own.min() * self._uneven**2 < own.mean()
            is_sparse = own.max() > self._uneven * min(own.mean(), spacings.mean())
            if is_crowded or is_sparse or len(own) < _LEAST_SEGMENTS:
                return False
        return True

    def _spread(self, images: list[PathImage], spacings: Array, count: int) -> list[PathImage]:
        """Return the images that end `count` even segments of the stretch through `images`."""
        due = spacings.sum() / count
        spread = []
        for place in due * np.arange(1, count):
            index, share = locate(spacings, place)
            nearest = images[index + round(share)]
            if min(share, 1 - share) * spacings[index] < _NEAR * due and not nearest.is_pinned:
                spread.append(nearest)
            else:
                ends = images[index].u, images[index + 1].u
                spread.append(self.landscape.image_between(*ends, share))
        return [*spread, images[-1]]

    def respace(self) -> None:
        """Space `count` images evenly, unless they nearly are."""
        spacings = self._spacings()
        if self._is_even(spacings):
            return
        self._uneven *= _MORE_UNEVEN
        stretches = self.stretches
        sizes = np.array([spacings[first:last].sum() for first, last in stretches])
        counts = _apportion(sizes, self.count - 1)
        images = self.images[:1]
        for (first, last), count in zip(stretches, counts, strict=True):
            images += self._spread(self.images[first : last + 1], spacings[first:last], count)
        self.images = images

    def thinned(self, count: int) -> list[PathImage]:
        """Return `count` of the images, or the pinned ones if those are more."""
        images = list(self.images)
        spacings = list(self._spacings())
        while len(images) > count:
            loose = [k for k, image in enumerate(images) if not image.is_pinned]
            if not loose:
                break
            index = min(loose, key=lambda k: spacings[k - 1] + spacings[k])
            del images[index]
            spacings[index - 1 : index + 1] = [spacings[index - 1] + spacings[index]]
        return images
