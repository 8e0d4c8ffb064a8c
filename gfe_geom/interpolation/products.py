"""Interpolation on a `ProductGeometry`: each part by its own rule, side by side.

A *part* here is one of the manifolds in that product, and no part of a mesh. With their metrics gₖ,
the product has the metric Σ cₖ gₖ. So a nodal step of the product is a step of 1 / √cₖ times that
length in part k.

The symbols are those of `base.py`: y is the field in the rule's chart, t a nodal step, Z = ∂y/∂t
the test functions, and Λ_yy, Λ_yt and Λ_tt are the blocks of `Second`. All are block diagonal. The
*rank* of a part is the number of coordinates of its chart. It equals the part's dimension, so the
same `ranks` divide both y and t.

The `lanewise` functions here are written for one point and one node. Their signatures give the
further axes of each array: ``gi`` is ``(G, m, ..., L)``, for each point and node, ``bi`` is
``(B, m, ..., L)``, for each cell and node, ``g`` is ``(G, ..., L)``, and ``.`` has none. A result
with a ``*`` is `Packed`, so the zeros off its diagonal blocks are not stored.

See docs/theory.md#isometries, and the folder's docstring for the letters in shapes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import matmul, transpose
from gfe_geom.geometry.isometries.products import ProductGeometry, ProductTangents, consecutive
from gfe_geom.geometry.protocols.base import Tangents
from gfe_geom.interpolation.base import MAX_SPARSE_DIM, Jet, Need, Rule, Second, Shapes, slowest
from gfe_geom.interpolation.charts import Chart, Formula
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property


class _ProductChart(NamedTuple):
    """The formula of several charts side by side.

    Chart k takes ``ranks[k]`` of the coordinates and ``counts[k]`` of the arrays. Any arrays that
    are left over are appended as constant components.
    """

    formulas: tuple[Formula, ...]
    ranks: tuple[int, ...]
    counts: tuple[int, ...]

    def __call__(self, s: Array, *arrays: Array) -> Array:
        charts = zip(self.formulas, consecutive(self.ranks), consecutive(self.counts), strict=True)
        values = [formula(s[in_s], *arrays[in_arrays]) for formula, in_s, in_arrays in charts]
        return np.concatenate([*values, *arrays[sum(self.counts) :]])


def _block_diagonal(blocks: Sequence[Any], ranks: Sequence[int], axes: tuple[int, int]) -> Array:
    """Return the array with these blocks down the diagonal of two `axes`. None stands for zero."""
    leading = [None if block is None else np.moveaxis(block, axes, (0, 1)) for block in blocks]
    example = next(block for block in leading if block is not None)
    whole = np.full((sum(ranks), sum(ranks), *example.shape[2:]), 0.0, example.dtype)
    for block, place in zip(leading, consecutive(ranks), strict=True):
        if block is not None:
            whole[place, place] = block
    return np.moveaxis(whole, (0, 1), axes)


def _scaled(blocks: list[Any], factors: Any) -> list[Any]:
    """Return each block times its factor. None stays None."""
    pairs = zip(blocks, factors, strict=True)
    return [None if block is None else block * factor for block, factor in pairs]


@lanewise("gi, ., bi -> *gi")
def _join_yt(
    blocks: list[Any], step_scales: Array, frame_change: Array | None, *, ranks: Any
) -> Array:
    """Return the product's Z or Λ_yt, ``(1 + d, r, n)``, from those of the parts."""
    whole = _block_diagonal(_scaled(blocks, step_scales), ranks, (1, 2))
    if frame_change is None:
        return whole
    return np.einsum("kra...,ab...->krb...", whole, frame_change)


@lanewise("bi, ., bi -> bi")
def _join_tt(
    blocks: list[Any], step_scales: Array, frame_change: Array | None, *, ranks: Any
) -> Array:
    """Return the product's Λ_tt, ``(n, n)``, from those of the parts."""
    whole = _block_diagonal(_scaled(blocks, step_scales * step_scales), ranks, (0, 1))
    if frame_change is None:
        return whole
    return matmul(transpose(frame_change), matmul(whole, frame_change))


@lanewise("g -> *g")
def _join_yy(blocks: list[Any], *, ranks: Any) -> Array:
    """Return the product's Λ_yy, ``(1 + d, r, 1 + d, r)``, from those of the parts."""
    return _block_diagonal(blocks, ranks, (1, 3))


class ProductJet(Jet):
    """The jets `parts`, side by side.

    With one part, it also serves to add an isometry's centres and change of frames to a jet.

    Parameters
    ----------
    step_scales : array, ``(parts,)``
        1 / √cₖ: the length, in each part, of a unit step of the product.
    centres : array ``(G, C, L)``, optional
        C further components of the field, which are constant in each cell.
    frame_change : array ``(B, m, n, n, L)``, optional
        Takes each nodal step to the frames that the parts have in this cell.
    """

    def __init__(
        self,
        parts: list[Jet],
        step_scales: Array,
        centres: Array | None = None,
        frame_change: Array | None = None,
    ) -> None:
        self.parts = parts
        self.step_scales = step_scales
        self.centres = centres
        self.frame_change = frame_change

    @cached_property
    def raw(self) -> Jet:
        parts = [part.raw for part in self.parts]
        return self if parts == self.parts else ProductJet(parts, self.step_scales)

    @cached_property
    def _ranks(self) -> tuple[int, ...]:
        return tuple(part.rank for part in self.parts)

    @property
    def rank(self) -> int:  # type: ignore[override]
        return sum(self._ranks)

    @property
    def blocks(self) -> int:  # type: ignore[override]
        return self.parts[0].blocks

    def _split(self, array: Array) -> list[tuple[Jet, Array]]:
        """Return each part with its share of a flux ``(G, 1 + d, r, L)`` or of nodal steps."""
        shares = (np.ascontiguousarray(array[:, :, place]) for place in consecutive(self._ranks))
        return list(zip(self.parts, shares, strict=True))

    @property
    def chart(self) -> Chart | None:
        charts: Any = [part.chart for part in self.parts]
        if not all(charts):
            return None
        formulas, slopes, part_arrays = zip(*charts, strict=True)
        arrays = [array for of_part in part_arrays for array in of_part]
        if self.centres is not None:
            arrays.append(self.centres)
        formula = _ProductChart(formulas, self._ranks, tuple(map(len, part_arrays)))
        return Chart(formula, np.concatenate(slopes, axis=2), arrays)

    def _join_fields(self, fields: list[Array]) -> Array:
        """Return the parts' fields side by side, with zeros in the place of any centres."""
        if self.centres is not None:
            fields = [*fields, np.zeros((*fields[0].shape[:2], *self.centres.shape[1:]))]
        return np.concatenate(fields, axis=2)

    @cached_property
    def field(self) -> Array:  # type: ignore[override]
        field = self._join_fields([part.field for part in self.parts])
        if self.centres is not None:
            field[:, 0, -self.centres.shape[1] :] = self.centres
        return field

    @cached_property
    def _places(self) -> list[tuple[Jet, slice, slice]]:
        """Each part with its slices of the chart's coordinates and of the field's components."""
        in_field = consecutive([part.field.shape[2] for part in self.parts])
        return list(zip(self.parts, consecutive(self._ranks), in_field, strict=True))

    def _join_frames(self, attribute: str, leading: tuple[int, ...]) -> Array:
        """Return the block diagonal array ``(*leading, r, A, L)`` of each part's `attribute`."""
        whole = np.zeros((*leading, self.rank, *self.field.shape[2:]))
        for part, in_chart, in_field in self._places:
            block = getattr(part, attribute)
            if block is not None:
                whole[..., in_chart, in_field, :] = block
        return whole

    @cached_property
    def frame(self) -> Array:  # type: ignore[override]
        return self._join_frames("frame", self.field.shape[:1])

    @cached_property
    def frame_gradient(self) -> Array:  # type: ignore[override]
        return self._join_frames("frame_gradient", self.field[:, 1:].shape[:2])

    @cached_property
    def tests(self) -> Any:
        blocks = [part.tests for part in self.parts]
        return _join_yt(blocks, self.step_scales, self.frame_change, ranks=self._ranks, queued=True)

    def add_chart_second(self, flux: Array, hessian: Array) -> None:
        for part, in_chart, in_field in self._places:
            share = np.ascontiguousarray(flux[:, :, in_field])
            part.add_chart_second(share, hessian[:, :, in_chart, :, in_chart])

    def second(self, flux: Array) -> Second:
        def join(program: Any, blocks: Sequence[Any], *arguments: Any) -> Any:
            if all(block is None for block in blocks):
                return None
            return program(list(blocks), *arguments, ranks=self._ranks, queued=True)

        seconds = [part.second(share) for part, share in self._split(flux)]
        yy, yt, tt = zip(*seconds, strict=True)
        return Second(
            yy[0] if len(yy) == 1 else join(_join_yy, yy),
            join(_join_yt, yt, self.step_scales, self.frame_change),
            join(_join_tt, tt, self.step_scales, self.frame_change),
        )

    def cell_forces(self, flux: Array) -> Array:
        forces = [part.cell_forces(share) for part, share in self._split(flux)]
        whole = np.concatenate(_scaled(forces, self.step_scales), axis=2)
        if self.frame_change is None:
            return whole
        return np.einsum("bial,biacl->bicl", whole, self.frame_change)

    def variation(self, steps: Array) -> Array:
        if self.frame_change is not None:
            steps = np.einsum("biacl,bicl->bial", self.frame_change, steps)
        fields = [part.variation(share) for part, share in self._split(steps)]
        return self._join_fields(_scaled(fields, self.step_scales))

    def conditioning(self) -> Array:
        return np.min([part.conditioning() for part in self.parts], axis=0)


class ProductRule(Rule):
    """The rule on a product that applies one of the `rules` to each part."""

    max_compiled_dim = MAX_SPARSE_DIM

    def __init__(self, geometry: ProductGeometry, rules: list[Rule]) -> None:
        super().__init__(geometry)
        self.rules = rules
        self.path = slowest(self.path, *(rule.path for rule in rules))
        self.step_scales = np.array(geometry.scales) ** -0.5
        self.batch = min(rule.batch for rule in rules)

    def __call__(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        """Return the jet. The rule of each part checks its own cells."""
        return self.interpolate(nodal, shapes, need)

    def interpolate(self, nodal: Tangents, shapes: Shapes, need: Need) -> Jet:
        pairs = zip(self.rules, cast(ProductTangents, nodal).parts, strict=True)
        return ProductJet([rule(part, shapes, need) for rule, part in pairs], self.step_scales)
