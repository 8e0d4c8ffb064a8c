"""The check that a relaxed string descends from each saddle to the minima next to it.

A *way* is the range of the indices of one stretch of the string, from its saddle to its minimum.
Where a way may pass a further minimum, the energy is minimised from there.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gfe_geom.solvers.transition.climb import LostError
from gfe_geom.solvers.transition.dips import hidden_dip
from gfe_geom.solvers.transition.hyperplane import Hyperplane
from gfe_geom.solvers.transition.interpolation import relaxed_between
from gfe_geom.solvers.transition.landscape import PathImage
from gfe_geom.solvers.transition.string import String

SAME = 1e-4  # of the path's length: two minima that are nearer are one

# Shares of the range of energies along the path.
_SHALLOW = 1e-4  # a dip that is less deep is not searched for a minimum
_HILL = 0.05  # such a rise parts two minima, although an image between them may slide off it

_LEDGE = 0.5  # a segment that is less steep than this share of both its neighbours is a ledge
_MOST_SLIDES = 30  # short steps towards a minimum, before steps of any length may follow


class Descents:
    """The ways of a `string` on which minima and saddles alternate."""

    def __init__(self, string: String) -> None:
        self.string = string
        self.landscape = string.landscape
        self._known: set[tuple[PathImage, PathImage]] = set()  # images, and the minima below them

    @property
    def _shallow(self) -> float:
        """The depth of a dip that is ignored."""
        return _SHALLOW * np.ptp(self.string.energies) + self.landscape.rounding

    def verify(self) -> bool:
        """Return whether each way descends. If not, pin a minimum on it, or release its saddle.

        Raises a `LostError` if the string is too coarse for that.
        """
        images = self.string.images
        energies = self.string.energies
        ways = [
            range(first, last + 1) if images[first].kind == "saddle" else range(last, first - 1, -1)
            for first, last in self.string.stretches
        ]
        # Inserting an image leaves the earlier indices valid.
        has_pinned = [self._pin_minimum(way) for way in reversed(ways)]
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

    def _suspects(self, way: range) -> Iterator[tuple[int, bool]]:
        """Yield the images of `way` near which a minimum may hide, and whether each is in a dip.

        They are those beyond which the energy rises, those on a ledge, and the last.
        """
        string = self.string
        shallow = self._shallow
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

    def _pin_minimum(self, way: range) -> bool:
        """Look for a further minimum on `way`. Return whether one has joined the string."""
        landscape = self.landscape
        images = self.string.images
        minimum = images[way[-1]]
        for index, is_dip in self._suspects(way):
            image = images[index]
            if (image, minimum) in self._known:
                continue
            reach = landscape.distance(image, images[index + way.step]) / 2
            rise = self.string.energies[way[way.index(index) :]].max() - image.energy
            found = self._further_minimum(image, reach, minimum, rise)
            if found is not None:
                images[index] = found
                return True
            if is_dip:
                raise LostError("the path has a dip that holds no minimum")
            self._known.add((image, minimum))
        for upper, lower in pairwise(way):
            dip = hidden_dip(landscape, images[upper], images[lower], self._shallow)
            found = None if dip is None else self._further_minimum(dip.image, dip.width, minimum)
            if found is not None:
                images.insert(max(upper, lower), found)
                return True
        return False

    def _further_minimum(
        self, image: PathImage, reach: float, minimum: PathImage, rise: float = 0.0
    ) -> PathImage | None:
        """Return the minimum below `image`, or None if that is the `minimum` which ends its way.

        On the way there, the energy of the images exceeds that of `image` by `rise`.
        """
        found = self._slide_down(image, reach)
        is_parted = rise > _HILL * np.ptp(self.string.energies)
        if not is_parted and self._is_copy(found, minimum):
            return None
        if any(self._is_same(found, other) for other in self.string.images if other.is_pinned):
            raise LostError("a saddle does not lead to the minimum that follows it")
        return found

    def _slide_down(self, image: PathImage, reach: float) -> PathImage:
        """Return the minimum below `image`. Steps of at most `reach` keep to its basin."""
        image = replace(image, trust=1.0)
        for _ in range(_MOST_SLIDES):
            space = Hyperplane(self.landscape, image, None, reach, 0.0)
            step = space.step()
            if step.potential <= self._shallow:
                break
            image = space.descend(step)
        return self.landscape.minimum_below(image.u)

    def _is_same(self, a: PathImage, b: PathImage) -> bool:
        """Tell whether two images are one point, on the scale of the whole string."""
        return self.landscape.separation(a.u, b.u) <= SAME * self.string.lengths.sum()

    def _is_copy(self, a: PathImage, b: PathImage) -> bool:
        """Tell whether two minima are one, or are joined by minima, as under a symmetry."""
        if self._is_same(a, b):
            return True
        landscape = self.landscape
        if abs(a.energy - b.energy) > self._shallow or landscape.separation(a.u, b.u) == np.inf:
            return False
        return relaxed_between(landscape, a, b, a.energy).energy <= a.energy + self._shallow
