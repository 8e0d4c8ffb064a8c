"""Whether a metric's exp and log belong to its inner product."""

import numpy as np

from gfe_geom.geometry.calls import Calls
from gfe_geom.geometry.snapshot import unscaled
from gfe_geom.runtime.aliases import Array


def check_geodesics(calls: Calls, points: Array, directions: Array, lengths: Array) -> None:
    """Raise unless exp follows the geodesics of the inner product.

    It does so if and only if Gauss's lemma holds: with q = exp v, a change w of v moves q by a
    vector whose product with the geodesic's velocity is ⟨v, w⟩. That is tried at `points`,
    ``(k, A)``, for v and w made of their orthonormal `directions`, ``(k, n, A)``.
    """
    points = points[:, None, None]
    units = np.random.default_rng(0).normal(size=(3, directions.shape[1]))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    lengths, h = lengths[:, None, None], 0.1 * max(calls.noise, 1e-12) ** (1 / 3)
    v, w = (0.1 * lengths * units @ directions)[:, :, None], lengths * directions
    ends = calls.exp(points, v)
    ahead, behind = (calls.log(ends, calls.exp(points, v + t * w[:, None])) for t in (h, -h))
    moved = calls.inner(ends, -calls.log(ends, points), (ahead - behind) / (2 * h))
    defect = np.abs(moved - calls.inner(points, v, w[:, None])) / (0.1 * lengths**2)
    if defect.max() > 1e-5 + 1e3 * calls.noise ** (2 / 3):
        raise ValueError(
            f"The exp and log of {type(unscaled(calls.metric)).__name__} do not follow the "
            f"geodesics of its inner_product: Gauss's lemma fails by {defect.max():.0e}. A "
            "metric that changes inner_product needs an exp and a log of its own."
        )
