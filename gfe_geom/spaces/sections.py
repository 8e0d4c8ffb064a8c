"""The frames of an unloaded rod whose rotations are counted from it.

Such frames jump at a joint, so no function holds them. The space does, as its `sections`:
``(cells, 3, 3, 3)``, a frame at each of the reference coordinates `PLACES` of each cell.
"""

import numpy as np

from gfe_geom.runtime.aliases import Array

PLACES = np.array([0, 1, 0.5])


def frames_at(sections: Array, cells: Array, places: Array) -> Array:
    """The frames ``(..., 3, 3)`` in `cells` at the reference coordinates `places`."""
    s = np.asarray(places)
    weights = np.stack([(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)], axis=-1)
    left, _, right = np.linalg.svd(np.einsum("...i,...iab->...ab", weights, sections[cells]))
    return left @ right
