"""Geometric finite element functions."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from gfe_geom.exceptions import PointError
from gfe_geom.geometry.base import Tangents
from gfe_geom.geometry.target import describe
from gfe_geom.interpolation.base import Jet, Need, to_points
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.threads import in_order
from gfe_geom.spaces.batches import Batch, point_batches
from gfe_geom.spaces.locate import INSIDE
from gfe_geom.spaces.variations import TestSpace

if TYPE_CHECKING:
    from gfe_geom.spaces.space import GFESpace


@contextmanager
def naming_cells(batch: Batch) -> Iterator[None]:
    """Turn a failure at a point of `batch` into an `IllPosedError` with its cell."""
    try:
        yield
    except PointError as error:
        raise batch.ill_posed(error) from error.__cause__


class GFEFunction:
    """A function from the mesh to the manifold. It is an immutable value.

    Make one with `GFESpace.function` or `GFESpace.interpolate`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [0, 1]])
    >>> u([[1 / 3]]).round(3)
    array([[0.866, 0.5  ]])
    """

    def __init__(self, space: "GFESpace", points: list[Array]) -> None:
        if not isinstance(points, list) or len(points) != len(space._factors):
            raise TypeError("Make a GFEFunction with space.function or space.interpolate.")
        self._space = space
        self._points = [np.ascontiguousarray(packed) for packed in points]

    @property
    def space(self) -> "GFESpace":
        """The space that this function belongs to."""
        return self._space

    @property
    def values(self) -> Array:
        """The nodal values, ``(n, *shape)``, read-only. This is the paper's E."""
        return self._values

    @cached_property
    def _values(self) -> Array:
        space, points = self.space, list(self._points)
        numbering = space._numbering
        for index, factor in enumerate(space._factors if len(numbering.layouts) > 1 else []):
            foreign = np.nonzero(~space._active[:, factor.steps.start])[0]
            places = numbering.cells[foreign], numbering.reference[:, foreign]
            points[index] = points[index].copy()
            for which, batch in point_batches(space._grid, *places, space._batch_size):
                jet = self._jet(index, batch, Need.VALUE)
                points[index][foreign[which]] = to_points(jet.field[:, 0])
        values = space._target.join(points)
        values.flags.writeable = False
        return values

    def __call__(self, x: Array) -> Array:
        """The values ``(k, *shape)`` at the points ``(d, k)``."""
        return self._evaluate(x, gradient=False)

    def grad(self, x: Array) -> Array:
        """The gradient ``(k, *shape, d)``. On a facet it is that of either cell."""
        return self._evaluate(x, gradient=True)

    def test_space(self) -> TestSpace:
        """The test functions along this function: its tangent space."""
        return TestSpace(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this function and its space to a file that `load` reads."""
        from gfe_geom.archive import save

        save(self, path)

    def __repr__(self) -> str:
        space = self.space
        return (
            f"<GFEFunction into {describe(space.manifold)}: {space._count} nodal values on "
            f"{space._grid.count} cells>"
        )

    @cached_property
    def _tangents(self) -> list[Tangents]:
        pairs = zip(self.space._factors, self._points, strict=True)
        return [factor.geometry.at(points) for factor, points in pairs]

    def _jet(self, index: int, batch: Batch, need: Need) -> Jet:
        factor, nodal = self.space._factors[index], self._tangents[index]
        with naming_cells(batch):
            return factor.rule(nodal, batch.shapes(factor.layout), need)

    def _jets(self, batch: Batch, need: Need) -> list[Jet]:
        return [self._jet(index, batch, need) for index in range(len(self._points))]

    def _check(self) -> None:
        """Raise `IllPosedError` unless every cell can be interpolated."""
        space = self.space
        in_order(
            space._quadrature(None),
            lambda batch: self._jets(batch, Need.VALUE),
            lambda jets: None,
            space._threaded,
        )

    def _fields(self, batch: Batch, need: Need) -> list[Array]:
        return [jet.field for jet in self._jets(batch, need)]

    def _sample(
        self, x: Array, fields: Callable[[Batch], list[Array]], slack: float
    ) -> list[Array]:
        """`fields` at the points ``(d, k)``, as ``(k, 1 + d, A)`` for each factor."""
        batches = self.space._points(x, slack)
        d, count = np.shape(x)
        packed = [np.empty((count, 1 + d, factor.geometry.size)) for factor in self.space._factors]
        for which, batch in batches:
            with naming_cells(batch):
                for out, field in zip(packed, fields(batch), strict=True):
                    out[which] = to_points(field)
        return packed

    def _evaluate(
        self,
        x: Array,
        gradient: bool,
        slack: float = INSIDE,
        fields: Callable[[Batch], list[Array]] | None = None,
    ) -> Array:
        found = self._sample(
            x, fields or (lambda batch: self._fields(batch, Need(gradient))), slack
        )
        return self.space._target.join([y[:, 1:].mT if gradient else y[:, 0] for y in found])

    def _moved(self, steps: Array) -> "GFEFunction":
        """Each node moved along its geodesic by ``(n, dim)``; with a zero step, not at all."""
        points = []
        for factor, tangents in zip(self.space._factors, self._tangents, strict=True):
            step = steps[:, factor.steps]
            with np.errstate(all="ignore"):
                moved = tangents.exp(step)
            if not np.isfinite(moved).all():
                raise PointError(np.nonzero(~np.isfinite(moved))[0][0], "a step is too long")
            still = ~step.any(axis=1)
            moved[still] = tangents.points[still]
            points.append(moved)
        return GFEFunction(self.space, points)

    def _steps_to(self, other: "GFEFunction") -> Array:
        """The steps ``(n, dim)`` that `_moved` takes to `other`."""
        steps = []
        for tangents, targets in zip(self._tangents, other._points, strict=True):
            steps.append(tangents.log(targets))
            steps[-1][(targets == tangents.points).all(axis=1)] = 0
        return np.hstack(steps)

    def _carry(self, steps: Array, other: "GFEFunction") -> Array:
        """Steps at this function as steps at a nearby one: a vector transport."""
        triples = zip(self.space._factors, self._tangents, other._tangents, strict=True)
        return np.hstack([to.steps(at.vectors(steps[:, f.steps])) for f, at, to in triples])


def require_function(u: object) -> None:
    if not isinstance(u, GFEFunction):
        raise TypeError(
            f"Expected a GFEFunction, not {type(u).__name__}. Make one with space.function."
        )
