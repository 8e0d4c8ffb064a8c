"""Post-processing: `integrate` and `evaluate` an expression ``f(u, w)`` of a function.

An expression has the arguments of an energy's density. But only a user's autograd differentiates
it, and it may return a vector or tensor. G and L are the two axes of a batch's points.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from gfe_geom.autodiff.outer import attach, is_outer_box, opaque, paused, unpacked
from gfe_geom.autodiff.tape import Tape
from gfe_geom.exceptions import NotFiniteError
from gfe_geom.forms.arguments.fields import Field
from gfe_geom.forms.arguments.scattered import ByPoint
from gfe_geom.forms.form import Energy, terms_of
from gfe_geom.forms.pointwise.density import BatchDensity
from gfe_geom.forms.pointwise.local import Local
from gfe_geom.forms.pointwise.locality import report_mixed_points, sample_of
from gfe_geom.forms.pointwise.taped import as_field
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.traced import explained, interpolated
from gfe_geom.functions.classes import GFEFunction, tracked_of
from gfe_geom.interpolation.base import Need
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.threads import tracing
from gfe_geom.spaces.mesh.locate import DEFAULT_SLACK
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.state import State, naming_cells
from gfe_geom.spaces.traced import (
    Covectors,
    Tracked,
    map_batches,
    moves_of,
    plain_of,
    pull_back,
    refuse_ranks,
)


class _Expression(BatchDensity):
    """A `BatchDensity` whose values may have components."""

    is_differentiable = False

    def _checked(self, result: Any) -> Array:
        """Return the user's result as floats ``(*components, G, L)``, or raise if it is not."""
        points = self.batch.shape
        result = unpacked(result)
        if isinstance(result, list | tuple):
            return anp.stack([self._checked(part) for part in result])
        if type(result) in (int, float) or (is_outer_box(result) and result.shape == ()):
            return result + np.zeros(points)
        array = result.value if isinstance(result, Field) else result
        array = array if isbox(array) else np.asarray(array)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"The expression must return numbers, not {type(result).__name__}.")
        if array.shape[-2:] not in (points, (1, 1)):
            raise ValueError(
                f"The expression returned the shape {array.shape}. Its components must come "
                f"first, and the two axes of points, {points}, last."
            )
        return array + np.zeros(points)  # a writable float copy


def expression(f: Callable[..., Any], on: Any, coefficients: Mapping[str, Any]) -> Term:
    """Check the user's expression, region and coefficients, and return them as a term."""
    if isinstance(f, Energy) or not callable(f):
        raise TypeError(f"An expression is a function of (u, w), not {type(f).__name__}.")
    try:
        return terms_of(Energy(f, on, **coefficients))[0]
    except TypeError as error:
        raise TypeError(str(error).replace("Energy takes", "An expression is")) from None


def _on_points_of(batch: Batch, term: Term, u: State) -> _Expression:
    """Return the term's function with the arguments that `u` gives it on `batch`."""
    return _Expression(term, Local(u.space, batch, u.site_jets(batch, Need.GRADIENT), 0, None))


def _verify(term: Term, u: State, batches: Sequence[Batch]) -> None:
    """Warn if an expression mixes the points of the first of `batches`, if there is one."""
    if batches and math.prod(batches[0].shape) > 1:
        with tracing, np.errstate(all="ignore"):
            report_mixed_points(_on_points_of(sample_of(batches[0]), term, u))


@opaque
def on_batch(term: Term, u: State, batch: Batch) -> Array:
    """Return the values ``(*components, G, L)`` of an expression at the points of `batch`."""
    with naming_cells(batch), tracing, np.errstate(all="ignore"):
        function = _on_points_of(batch, term.current(), u)
        values = function(function.inputs)
    _require_finite(values, batch)
    return values


def _require_finite(values: Array, batch: Batch) -> None:
    if not np.isfinite(values).all():
        *_, group, lane = np.argwhere(~np.isfinite(values))[0]
        cell = batch.cell_of(group * batch.shape[1] + lane)
        raise NotFiniteError(f"The expression is NaN or infinite in cell {cell}.")


# From a batch and the values ``(*components, G, L)`` there, to some columns ``(*components, k)``.
Reduction = Callable[[Batch, Traced], Traced]


def _traced_columns(term: Term, u: Tracked, batches: Sequence[Batch], reduce: Reduction) -> Traced:
    """Return `_columns` as a function of all that a user's autograd follows in `term` and `u`."""
    state = plain_of(u)
    refuse_ranks(state.space)

    def record(batch: Batch) -> tuple[Tape, list[tuple[int, ...]]]:
        local = interpolated(state, batch, 1)
        function = _Expression(term, local)

        def reduced(inputs: list[Traced]) -> list[Traced]:
            values = function(inputs or function.inputs)
            _require_finite(getval(values), batch)
            return [reduce(batch, values)]

        with naming_cells(batch), explained(term):
            tape = Tape(reduced, [] if u is state else function.inputs)
        return tape, [jet.field.shape for jet in local.jets]

    records = map_batches(state.space, batches, record)
    columns = anp.concatenate([tape.outputs[0] for tape, _ in records], axis=-1)
    ends = np.cumsum([tape.outputs[0].shape[-1] for tape, _ in records])

    def covectors(index: int, adjoint: Array) -> list[Covectors]:
        tape, shapes = records[index]
        parts = tape.pull([adjoint])
        sites = state.space.sites(batches[index])
        return [
            (site.batch, {site.number: as_field(shapes[a], a, parts)})
            for a, site in enumerate(sites)
        ]

    def backward(adjoint: Array) -> list[Array | None]:
        if u is state:
            return [adjoint, None]
        parts = enumerate(np.split(adjoint, ends[:-1], axis=-1))
        of_sites = [each for part in parts for each in covectors(*part)]
        return [adjoint, pull_back(state, of_sites, raw=True)]

    return attach(getval(columns), [columns, moves_of(u)], backward)


def _columns(term: Term, u: Tracked, batches: Sequence[Batch], reduce: Reduction) -> Traced:
    """Return the reduced values of an expression on all `batches`, side by side."""
    if not batches:
        return np.zeros(0)
    state = plain_of(u)
    with paused() as read:
        _verify(term.current(), state, batches)
        # For a traced function, one batch shows the mistakes that are not autograd's.
        tried = batches if u is state else batches[:1]
        columns = [reduce(batch, on_batch(term, state, batch)) for batch in tried]
    if read or u is not state:
        return _traced_columns(term, u, batches, reduce)
    return np.concatenate(columns, axis=-1)


def _batch_integral(batch: Batch, values: Traced) -> Traced:
    return anp.expand_dims(anp.sum(batch.counted(values * batch.dx), axis=(-2, -1)), -1)


def integrate(
    f: Callable[..., Any], u: GFEFunction, /, *, on: Any = None, **coefficients: Any
) -> Any:
    """Return the integral of ``f(u, w)``: a number, or an array shaped like its components.

    Parameters
    ----------
    f : function of a `Field` and a `Context`
        It returns a scalar, vector or tensor for each point, with the components first. It may use
        any of NumPy, unless autograd is to differentiate the result.
    u : GFEFunction
    on, **coefficients
        As for `Energy`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1), intorder=10)
    >>> gfe.integrate(lambda u, w: u.grad[:, 0], space.function([[1, 0], [0, 1]])).round(6)
    array([-1.,  1.])
    """
    term = expression(f, on, coefficients)
    field = tracked_of(u)
    space = plain_of(field).space
    batches = space.quadrature(term.on)
    with space.team.apart():
        sums = _columns(term, field, batches, _batch_integral)
    total = space.team.sum(sums.sum(axis=-1))
    return total if total.ndim or isbox(total) else total.item()


def evaluate(f: Callable[..., Any], u: GFEFunction, x: Array, /, **coefficients: Any) -> Array:
    """Return the values ``(..., *components)`` of ``f(u, w)`` at the points `x`, ``(d, ...)``.

    On a facet the gradient is that of either cell. The other parameters are those of `integrate`.
    A `ByPoint` has a value for each of the points ``(d, k)``.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Euclidean(1)).function([[0], [4]])
    >>> gfe.evaluate(lambda u, w: w.c * u[0] * u.grad[0, 0], u, [[0.25, 1]], c=2)
    array([ 8., 32.])
    """
    term = expression(f, None, coefficients)
    field = tracked_of(u)
    state = plain_of(field)
    if any(isinstance(value, ByPoint) for value in coefficients.values()):
        state.space.team.refuse("A ByPoint in evaluate", "Use u(x), or a function of x.")
    return state.space.at_points(x, DEFAULT_SLACK, lambda x: _at_points(term, field, x))


def _at_points(term: Term, u: Tracked, x: Array) -> Array:
    """Return the values ``(k, *components)`` of an expression at the points ``(d, k)``."""
    state = plain_of(u)
    located = list(state.space.locate(x))
    if not located:  # with no points, any batch tells the shape of the components
        with paused():
            sample = on_batch(term, state, state.space.quadrature(None)[0])
        return np.empty((0, *sample.shape[:-2]))
    indices, batches = zip(*located, strict=True)
    # A batch of located points has G = 1, and a point in each lane.
    columns = _columns(term, u, batches, lambda batch, values: values[..., 0, :])
    return anp.moveaxis(columns, -1, 0)[np.concatenate(indices).argsort()]
