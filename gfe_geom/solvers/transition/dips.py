"""A dip in the energy that lies between two neighbouring images.

The images hold the energy with two derivatives. Along their chord, the corrected trapezoidal rule

    E(1) − E(0) = (E′(0) + E′(1)) / 2 + (E″(0) − E″(1)) / 12

is exact up to degree four. So it tells, without an assembly, where the energy has a narrow feature.
Only there is it sampled. A dip that leaves no trace at either image is missed.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.solvers.transition.landscape import Landscape, PathImage

_PARTS = 16  # into which a suspect chord is cut
_SMOOTH = 0.02  # the error of the rule that a resolved hill may cause, as a share of the fall
# A chord that cuts a bend of a stiff valley has a hump, and is convex at both ends. From this
# multiple of the fall along it, that curvature would fake a dip.
_HUMP = 4


class Dip(NamedTuple):
    """The lowest `image` that was sampled in a dip, and the `width` of the gaps between samples."""

    image: PathImage
    width: float


def _derivatives(landscape: Landscape, image: PathImage, other: PathImage) -> tuple[float, float]:
    """Return the slope and the curvature of the energy at `image`, along its chord to `other`."""
    chord = landscape.chord(image, other)
    curvature = landscape.unknowns.dot(chord, image.system.jacobian @ chord)
    return landscape.slope(image, chord), curvature


def _is_suspect(landscape: Landscape, a: PathImage, b: PathImage, shallow: float) -> bool:
    """Tell whether the energy between two images differs plainly from a quartic."""
    slope_a, curvature_a = _derivatives(landscape, a, b)
    slope_b, curvature_b = _derivatives(landscape, b, a)
    rise = b.energy - a.energy
    if min(curvature_a, curvature_b) > _HUMP * abs(rise):
        return False
    # The chord of `b` points backwards, so E′(1) = −slope_b.
    error = rise - (slope_a - slope_b) / 2 - (curvature_a - curvature_b) / 12
    return abs(error) > shallow + _SMOOTH * abs(rise)


def hidden_dip(
    landscape: Landscape, upper: PathImage, lower: PathImage, shallow: float
) -> Dip | None:
    """Return a dip between `upper` and `lower` that is deeper than `shallow`, or else None."""
    if not _is_suspect(landscape, upper, lower, shallow):
        return None
    chord = landscape.chord(upper, lower)
    points = [landscape.unknowns.exp(upper.u, k / _PARTS * chord) for k in range(1, _PARTS)]
    with suppress(*REJECTED):
        energies = np.array([*map(landscape.problem.energy, points), lower.energy])
        highest_ahead = np.maximum.accumulate(energies[::-1])[::-1]
        depths = highest_ahead - energies
        if depths.max() > shallow:
            return Dip(landscape.image(points[depths.argmax()]), landscape.length(chord) / _PARTS)
    return None
