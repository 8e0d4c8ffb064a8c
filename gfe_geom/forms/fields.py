"""What a form sees: the fields `u` and `v`, and the context `w`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np

from gfe_geom.geometry.base import Geometry, Metric
from gfe_geom.geometry.derived import squared_distance
from gfe_geom.geometry.target import Target, consecutive, describe
from gfe_geom.interpolation.base import Rule
from gfe_geom.interpolation.nonconforming import NonconformingRule
from gfe_geom.runtime.aliases import Array, Manifold, Traced
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.batches import Batch


def as_leaves(geometry: Geometry, field: Array) -> list[Array]:
    """``(G, 1 + d, A, L)`` to the value ``(*shape, G, L)`` and gradient ``(*shape, d, G, L)``."""
    arrays = field[:, 0].transpose(1, 0, 2), field[:, 1:].transpose(2, 1, 0, 3)
    return [np.ascontiguousarray(a).reshape(*geometry.real_shape, *a.shape[1:]) for a in arrays]


def _as_point(geometry: Geometry, leaf: Traced) -> Traced:
    return leaf[0] + 1j * leaf[1] if geometry.is_complex else leaf


def _packed(geometry: Geometry, array: Traced) -> Traced:
    """``(*shape, ..., G, L)`` to ``(A, e, G, L)``."""
    if geometry.is_complex:
        array = anp.stack([anp.real(array), anp.imag(array)])
    return anp.reshape(array, (geometry.size, -1, *array.shape[-2:]))


def _join(target: Target, arrays: Sequence[Traced]) -> Traced:
    """From an array for each leaf to one for the whole target."""
    if not target.children:
        return arrays[0]
    rest = arrays[0].shape[len(target.leaves[0].shape) :]
    flat = anp.concatenate([anp.reshape(array, (-1, *rest)) for array in arrays])
    return anp.reshape(flat, (*target.shape, *rest))


def _split(target: Target, array: Traced, lanes: tuple[int, int]) -> list[Traced]:
    """From ``(*shape, G, L)`` or ``(*shape, d, G, L)`` to a packed array for each leaf."""
    shape, ndim = anp.shape(array), len(target.shape)
    fits = shape[:ndim] == target.shape and len(shape) - ndim in (2, 3)
    if not fits or any(have not in (1, want) for have, want in zip(shape[-2:], lanes, strict=True)):
        raise ValueError(
            f"Expected an array shaped like u.value, {(*target.shape, *lanes)}, or like u.grad, "
            f"not {shape}."
        )
    if not target.children:
        return [_packed(target.leaves[0], array)]
    flat = anp.reshape(array, (math.prod(target.shape), *shape[ndim:]))
    parts = consecutive([math.prod(leaf.shape) for leaf in target.leaves])
    return [_packed(leaf, flat[part]) for leaf, part in zip(target.leaves, parts, strict=True)]


class Leaf:
    """The traced arrays of one factor of a field, with its `rule` if that leaves the manifold."""

    rule: NonconformingRule | None = None

    def __init__(
        self,
        geometry: Geometry,
        value: Traced,
        grad: Traced,
        *,
        dot: Traced = None,
        derivatives: int = 0,
        along: "Leaf | None" = None,
        rule: Rule | None = None,
        at_nodes: bool = False,
    ) -> None:
        self.geometry, self.derivatives, self.along = geometry, derivatives, along
        self.at_nodes = at_nodes
        if isinstance(rule, NonconformingRule) and not rule.conforming:
            self.rule = rule
        self.value, self.grad = _as_point(geometry, value), _as_point(geometry, grad)
        self.dot = None if dot is None else _as_point(geometry, dot)

    @property
    def raw(self) -> "Leaf":
        """The same field in the coordinates in which it is differentiated."""
        return self

    def part(self, name: str) -> Traced:
        """The value, grad, covariant_grad or dot, ``(A, e, G, L)``."""
        array = self.covariant_grad() if name == "covariant_grad" else getattr(self, name)
        return _packed(self.geometry, array)

    @cached_property
    def packed(self) -> Traced:
        """The value, ``(A, G, L)``."""
        return _packed(self.geometry, self.value)[:, 0]

    @cached_property
    def metric(self) -> Metric:
        return (self.rule or self.geometry).metric(self.packed, self.derivatives)

    @cached_property
    def point(self) -> Traced:
        """The nearest point of the manifold, ``(A, G, L)``."""
        return self.rule.projected(self.packed) if self.rule and not self.at_nodes else self.packed

    def covariant_grad(self) -> Traced:
        if self.along is None:
            return self.grad
        geometry = self.geometry
        arrays = (_packed(geometry, a) for a in (self.along.grad, self.value, self.grad))
        packed = self.along.metric.covariant(*arrays)
        return _as_point(geometry, anp.reshape(packed, (*geometry.real_shape, *packed.shape[1:])))


def _nearest(leaf: Leaf) -> Array:
    """Like `Leaf.point`, for a coefficient: it needs no derivative, and so cannot fail."""
    rows = leaf.packed.reshape(len(leaf.packed), -1).T
    return leaf.rule.nearest(rows).T.reshape(leaf.packed.shape) if leaf.rule else leaf.packed


class Field:
    """The argument `u` or `v` of a form. Components come first, and two axes of points last."""

    def __init__(self, target: Target, leaves: Sequence[Leaf]) -> None:
        self._target, self._leaves = target, leaves

    @property
    def manifold(self) -> Manifold:
        """The manifold of the field's values, with its metric."""
        return self._target.manifold

    @property
    def conforming(self) -> bool:
        """Whether the values lie on the manifold between the nodes too."""
        return all(leaf.rule is None for leaf in self._leaves)

    @cached_property
    def value(self) -> Traced:
        """``(*shape, ...)``. ``u[i]`` is short for ``u.value[i]``."""
        return _join(self._target, [leaf.value for leaf in self._leaves])

    @cached_property
    def grad(self) -> Traced:
        """The plain derivative, ``(*shape, d, ...)``."""
        return _join(self._target, [leaf.grad for leaf in self._leaves])

    @cached_property
    def covariant_grad(self) -> Traced:
        """The covariant derivative of `v` along `u`, ``(*shape, d, ...)``. For `u` it is `grad`."""
        return _join(self._target, [leaf.covariant_grad() for leaf in self._leaves])

    @cached_property
    def dot(self) -> Traced:
        """∂u/∂t, ``(*shape, ...)``, in a `Residual` that is passed to `evolve`."""
        if self._leaves[0].dot is None:
            raise ValueError("u.dot exists only in a Residual that is passed to evolve.")
        return _join(self._target, [leaf.dot for leaf in self._leaves])

    @cached_property
    def factors(self) -> tuple["Field", ...]:
        """On a ``ProductManifold``, the field of each factor, in that factor's own shape."""
        target = self._target
        if not target.children:
            raise ValueError(f"{describe(target.manifold)} is no product, so it has no factors.")
        pairs = zip(target.children, target.child_leaves, strict=True)
        return tuple(Field(child, self._leaves[part]) for child, part in pairs)

    def __getitem__(self, index: Any) -> Traced:
        return self.value[index]

    def __array__(self, *args: Any, **kwargs: Any) -> Array:
        raise TypeError("A field is no array. Write u.value for its values, or u.grad.")


class Context:
    """The argument `w` of a form. The form's coefficients are its further attributes.

    On a surface, and on a curve in the plane, ``w.normal`` is the unit normal, ``(d, ...)``. On a
    curve, ``w.tangent`` is the unit tangent, from its cell's first vertex to the second. A
    coefficient of either name takes its place.
    """

    def __init__(
        self,
        batch: Batch,
        target: Target,
        leaves: Sequence[Leaf],
        names: Mapping[str, Any],
        look_up: Callable[[str], Any],
        fields: Sequence[Field] = (),
    ) -> None:
        self._fields = fields
        self._batch, self._target, self._leaves = batch, target, leaves
        self._names, self._look_up = names, look_up

    @cached_property
    def x(self) -> Array:
        """The position, ``(d, ...)``."""
        return self._batch.positions()

    @property
    def t(self) -> float:
        """The time in `evolve`. Elsewhere it is 0, or the coefficient of this name."""
        return self._names.get("t", 0.0)

    @property
    def n(self) -> Array:
        """The outward unit normal, ``(d, ...)``, in a form on a boundary.

        On a surface or curve it is the conormal: tangent to the cell, and across its facet.
        On an interior facet it follows the orientation of scikit-fem's ``facets_satisfying``.
        """
        if self._batch.normal is None:
            raise ValueError("w.n exists only in a form on a boundary. Give the form on=.")
        return self._batch.normal

    def inner(self, a: Traced, b: Traced) -> Traced:
        """The metric at `u` of two tangent vectors, each shaped like ``u.value`` or ``u.grad``.

        Two gradients are also summed over the d directions. One gradient gives ``(d, ...)``.
        """
        lanes = self._batch.shape
        a, b = (each.value if isinstance(each, Field) else each for each in (a, b))
        leaves, sides = [leaf.raw for leaf in self._leaves], [self._raw(a), self._raw(b)]
        if not all(sides):
            leaves, sides = [*self._leaves], [_split(self._target, each, lanes) for each in (a, b)]
        triples = zip(leaves, *sides, strict=True)
        total = sum(leaf.metric.inner(left, right) for leaf, left, right in triples)
        return anp.sum(total, axis=0) if anp.ndim(a) == anp.ndim(b) else total

    def _raw(self, vector: Traced) -> list[Traced]:
        """Each leaf's raw coordinates, if `vector` is one of u's or v's own. They need no map."""
        kinds = ("grad", "covariant_grad", "dot"), ("value", "grad", "covariant_grad")
        for field, names in zip(self._fields, kinds, strict=False):
            for name in names:
                if vars(field).get(name) is vector:
                    return [leaf.raw.part(name) for leaf in field._leaves]  # noqa: SLF001
        return []

    def squared_distance(self, point: "Field | Array") -> Traced:
        """dist(u, point)², for a point ``(*shape, ...)`` that does not depend on `u`.

        Of a nonconforming function, the nearest point of the manifold is taken. A `lumped` term
        needs none, and is safe at a defect.
        """
        given = point.value if isinstance(point, Field) else point
        points = [packed[:, 0] for packed in _split(self._target, given, self._batch.shape)]
        if isinstance(point, Field) and not point.conforming:
            points = [_nearest(leaf) for leaf in point._leaves]  # noqa: SLF001
        return sum(
            squared_distance(
                leaf.geometry, leaf.raw.point, packed, leaf.derivatives, leaf.raw is not leaf
            )
            for leaf, packed in zip(self._leaves, points, strict=True)
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("normal", "tangent") and name not in self._names:
            if name not in self._batch.directions:
                raise AttributeError(
                    f"w has no coefficient {name!r}, and the mesh gives it none. w.normal exists "
                    "on a surface in space and on a curve in the plane, w.tangent on any curve, "
                    "and w.n on a boundary."
                )
            return self._batch.direction(name)
        if name.startswith("_") or name not in self._names:
            known = ["x", "t", "n", "inner", "squared_distance", *self.__dict__.get("_names", ())]
            raise AttributeError(f"w has no coefficient {name!r}. It has {', '.join(known)}.")
        self.__dict__[name] = self._look_up(name)
        return self.__dict__[name]

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)
