"""Base classes of the geometries that are made of others: products, and isometric images.

Their fields are computed and differentiated in *raw* coordinates. These are the packed points of
the underlying compiled geometries side by side, followed by any centres of isometries. The user's
own coordinates are a function of the raw ones, the *image*, which is evaluated only where a form
asks for it.

See docs/theory.md#isometries.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from gfe_geom.autodiff.outer import is_outer_box, is_traced
from gfe_geom.geometry.generic import taylor
from gfe_geom.geometry.protocols.base import Geometry, dot
from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.geometry.unit_vectors.geometry import UnitVectorGeometry
from gfe_geom.runtime.aliases import Array, Manifold, Traced

# The germ of a map f at some points x: germ() is f(x), germ(a) is f′(x) a, and germ(a, b) is
# f″(x)[a, b]. All arrays have their components first, and broadcast.
Germ: TypeAlias = Callable[..., Traced]
# Returns the compiled geometry of a manifold, or None. It is `target.compiled_geometry`, which is
# passed in because that module imports these.
GeometryFinder: TypeAlias = Callable[[Manifold], Geometry | None]

# Beyond this angle, θ cot θ is near its pole at the antipode, where only differences are finite.
_NEAR_ANTIPODE = 3.14
# These avoid 0 / 0 at the distance zero, in θ / tan θ and in log logᵀ / |log|².
_TINY_ANGLE = 1e-100
_TINY_SQUARE = 1e-300
# The series of arcsin²(x) / x² in x². Below this x², it and its two derivatives are exact to
# rounding, while the closed form has no derivative at zero.
_ARCSINE_SQUARED = (1, 1 / 3, 8 / 45, 4 / 35, 128 / 1575, 128 / 2079, 1024 / 21021)
_SHORT_CHORD = 1e-3


def identity(x: Traced) -> Germ:
    """Return the germ of the identity at `x`."""

    def germ(*vectors: Traced) -> Traced:
        if len(vectors) == 2:
            return np.zeros(np.broadcast_shapes(*(vector.shape for vector in vectors)))
        return vectors[0] if vectors else x

    return germ


class DerivedGeometry(Geometry):
    """Base class for a geometry that is made of others, and so has raw coordinates."""

    @property
    @abstractmethod
    def raw(self) -> Geometry:
        """The geometry of the raw coordinates, of which only the size and metric are used."""

    @abstractmethod
    def image(self, raw: Traced) -> Germ:
        """Return the germ of the map from raw coordinates to packed points, at the points `raw`."""

    @abstractmethod
    def squared_distance(self, value: Traced, other: Array, derivatives: int, raw: bool) -> Traced:
        """Return dist(value, other)², for the arguments of the function `squared_distance`."""


def raw_of(geometry: Geometry) -> Geometry:
    """Return the geometry of the raw coordinates, which is `geometry` unless that is derived."""
    return geometry.raw if isinstance(geometry, DerivedGeometry) else geometry


def image_of(geometry: Geometry, raw: Traced) -> Germ:
    """Return `DerivedGeometry.image`, or the identity for a geometry that is not derived."""
    return geometry.image(raw) if isinstance(geometry, DerivedGeometry) else identity(raw)


def squared_distance(
    geometry: Geometry, value: Traced, other: Array, derivatives: int, raw: bool
) -> Traced:
    """Return dist(value, other)² inside a form, ``(G, L)``, on any geometry.

    Parameters
    ----------
    value, other : arrays, ``(A, G, L)``
        Packed points. `other` is constant, or traced by a user's autograd, or a field that is
        differentiated as often as `value`.
    derivatives : int
        How many derivatives in `value` must be right.
    raw : bool
        Whether `value` is in raw coordinates instead.
    """
    if isinstance(geometry, DerivedGeometry):
        return geometry.squared_distance(value, other, derivatives, raw)
    if isinstance(geometry, FlatGeometry):
        return dot(value - other, value - other)
    if isbox(other) and not is_outer_box(other):
        if isinstance(geometry, UnitVectorGeometry):
            return _squared_distance_by_chord(geometry, value, other)
        return taylor.squared_distance_in_both(geometry, value, other, derivatives)
    if is_traced(other):
        square = squared_distance(geometry, value, getval(other), derivatives, raw)
        return square + taylor.change_of_squared_distance(geometry, value, other)
    if isinstance(geometry, UnitVectorGeometry) and derivatives > 1:
        return _squared_distance_at_constant_curvature(geometry, value, other)
    return taylor.squared_distance(geometry, value, other, derivatives)


def _squared_distance_by_chord(
    geometry: UnitVectorGeometry, value: Traced, other: Traced
) -> Traced:
    """Return dist(value, other)² as a formula in both points, which can be compiled.

    Let θ be the distance of the unit vectors. The chord between the packed points has the length
    2 sin(θ/2) on a sphere, 2 sinh(θ/2) on a hyperboloid, and sin θ where ±q have one image.
    """
    chord = (value - other)[:, None]
    # `square` is the squared sine of θ or of θ/2, and this takes that angle's square to dist².
    to_distance = (1 if geometry.projective else 4) * geometry.scale
    square = geometry.metric(value, 0).inner(chord, chord)[0] / to_distance
    if geometry.projective and geometry.embedding is None:
        square = square * (1 - square / 4)  # from the chord between the unit vectors, of any signs
    is_short = square < _SHORT_CHORD
    series = 0.0
    for coefficient in _ARCSINE_SQUARED[::-1]:
        series = coefficient + geometry.kappa * square * series
    sine = anp.sqrt(anp.where(is_short, _SHORT_CHORD, square))
    angle = anp.arcsin(anp.minimum(sine, 1.0)) if geometry.kappa > 0 else anp.arcsinh(sine)
    return to_distance * anp.where(is_short, square * series, angle**2)


def _squared_distance_at_constant_curvature(
    geometry: UnitVectorGeometry, value: Traced, other: Array
) -> Traced:
    """Return the Taylor polynomial of degree 2 of dist(·, other)² round `value`, in closed form.

    The gradient of ½ dist² is -log. Its Hessian is 1 along the geodesic, and θ cot θ or θ coth θ
    across it, where θ is the distance of the unit vectors.
    """
    expansion = taylor.Expansion(geometry, value)
    log = expansion.tangents.log(np.broadcast_to(other, value.shape).reshape(len(other), -1).T)
    square = (log**2).sum(axis=1)
    angle = np.sqrt(square / geometry.scale) + _TINY_ANGLE
    if geometry.kappa > 0 and angle.max() > _NEAR_ANTIPODE:
        return taylor.squared_distance(geometry, value, other, 2)
    tan = np.tan if geometry.kappa > 0 else np.tanh
    across = (angle / tan(angle))[:, None, None]
    onto_geodesic = log[:, None] * log[:, :, None] / (square[:, None, None] + _TINY_SQUARE)
    hessian = across * np.eye(geometry.dim) + (1 - across) * onto_geodesic
    return expansion.polynomial([square, -2 * log, 2 * hessian])[0]
