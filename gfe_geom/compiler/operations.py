"""What each array operation that can be compiled does to the scalars of one point.

At kinks, derivatives are those of autograd: a tie of two values gives each half.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.numpy import numpy_wrapper
from autograd.numpy.numpy_boxes import ArrayBox

from gfe_geom.compiler import pointwise
from gfe_geom.compiler.expressions import FUNCTIONS, Scalar, call, each, operate
from gfe_geom.compiler.pointwise import Pointwise, Untraceable, einsum, on_axes
from gfe_geom.runtime.aliases import Array

_less = partial(operate, "where_less")


class Operation(NamedTuple):
    lower: Callable[..., Pointwise]
    operands: slice = slice(1)  # the arguments that are numbers, and no axis, index or shape


def _maximum(a: Scalar, b: Scalar) -> Scalar:
    return _less(a, b, b, _less(b, a, a, a / 2 + b / 2))


def _minimum(a: Scalar, b: Scalar) -> Scalar:
    return _less(a, b, a, _less(b, a, b, a / 2 + b / 2))


def _clip(x: Scalar, low: Scalar, high: Scalar) -> Scalar:
    clipped = operate("frozen", _minimum(_maximum(x, low), high))
    return _less(low, x, _less(x, high, x, clipped), clipped)


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    low, high = _less(a, b, a, b), _less(a, b, b, a)
    return high + operate("log1p", operate("exp", low - high))


def _function(name: str, factor: float = 1.0) -> Callable[..., Scalar]:
    return lambda *args: factor * operate(name, *args)


_ON_SCALARS: dict[str, Callable[..., Scalar]] = {
    **{getattr(np, name).__name__: _function(name) for name in FUNCTIONS if hasattr(np, name)},
    "add": _function("add"),
    "subtract": _function("sub"),
    "multiply": _function("mul"),
    "divide": _function("div"),
    "negative": _function("neg"),
    "absolute": _function("fabs"),
    "log2": _function("log", 1 / math.log(2)),
    "log10": _function("log", 1 / math.log(10)),
    "exp2": partial(operate, "pow", 2.0),
    "square": lambda x: x * x,
    "reciprocal": partial(operate, "div", 1.0),
    "remainder": lambda a, b: a - b * operate("floor", operate("div", a, b)),
    "maximum": _maximum,
    "minimum": _minimum,
    "logaddexp": _logaddexp,
    "where": lambda condition, a, b: _less(0.0, abs(condition), a, b),
    **dict.fromkeys(("real", "conjugate", "positive"), lambda x: x),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
}

_MOVES = (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "rollaxis", "expand_dims"),
    *("squeeze", "roll", "repeat", "tile", "diagonal", "broadcast_to", "flipud", "fliplr"),
    *("atleast_1d", "atleast_2d", "atleast_3d", "astype"),
)


def _lower_clip(x: Pointwise, a_min: Any = None, a_max: Any = None) -> Pointwise:
    bounds = -math.inf if a_min is None else a_min, math.inf if a_max is None else a_max
    return pointwise.elementwise(_clip, x, *bounds)


def _reduction(combine: Callable[[Array], Any]) -> Callable[..., Pointwise]:
    """From a function that reduces the first axis."""

    def lower(x: Pointwise, axis: Any = None, *, keepdims: bool = False) -> Pointwise:
        return pointwise.reduction(combine, x, axis, keepdims)

    return lower


def _fold(operation: Callable[[Scalar, Scalar], Scalar]) -> Callable[[Array], Any]:
    return partial(reduce, partial(each, operation))


def _extreme(pick: Callable[[Scalar, Scalar], Scalar]) -> Callable[[Array], Any]:
    """The mean of all entries that attain the extreme."""

    def combine(entries: Array) -> Any:
        best = call("frozen", _fold(pick)(entries))
        attains = call("where_less", 0.0, abs(entries - best), 0.0, 1.0)
        changes = call("where_less", 0.5, attains, entries - best, 0.0)
        return best + changes.sum(axis=0) / attains.sum(axis=0)

    return combine


def _norm(x: Pointwise, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Pointwise:
    is_matrix = np.ndim(axis) == 1 and len(axis) == 2
    if ord not in (None, "fro") and (is_matrix or not 1 <= ord < math.inf):
        raise Untraceable(f"the norm with ord={ord!r}")

    def combine(entries: Array) -> Any:
        if ord in (None, "fro", 2):
            return call("sqrt", (entries * entries).sum(axis=0))
        return (abs(entries) ** float(ord)).sum(axis=0) ** (1 / ord)

    return pointwise.reduction(combine, x, axis, keepdims)


def _trace(x: Pointwise, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Pointwise:
    diagonal = pointwise.move(np.diagonal, x, offset, axis1, axis2)
    return pointwise.reduction(partial(np.sum, axis=0), diagonal, -1, False)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Pointwise:
    left, right = list(range(len(a.shape))), list(range(len(a.shape), len(a.shape) + len(b.shape)))
    pairs = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else map(np.atleast_1d, axes)
    for i, j in zip(*pairs, strict=True):
        right[j] = left[i]
    kept = [label for label in left + right if (label in left) != (label in right)]
    return einsum([(a, left), (b, right)], kept)


def _dot(a: Any, b: Any) -> Pointwise:
    return _tensordot(a, b, (-1, max(len(b.shape) - 2, 0)) if a.shape and b.shape else 0)


def _matmul(a: Any, b: Any) -> Pointwise:
    i, k = "i" * (len(a.shape) > 1), "k" * (len(b.shape) > 1)
    return _einsum(f"...{i}j,...j{k}->...{i}{k}", a, b)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Pointwise:
    dummies = [np.broadcast_to(0.0, operand.shape) for operand in operands]
    inputs, output, _ = numpy_wrapper.parse_einsum_input(subscripts, *dummies)
    return einsum(list(zip(operands, inputs.split(","), strict=True)), output)


def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Pointwise:
    axes = (axisa, axisb, axisc) if axis is None else (axis,) * 3
    letters = "abcdefgh"

    def labels(count: int, place: int, label: str) -> list[str]:
        others = list(letters[len(letters) - count + 1 :])
        others.insert(place % count, label)
        return others

    unit, count = np.eye(3), max(len(a.shape), len(b.shape))
    operands = [(a, labels(len(a.shape), axes[0], "i")), (b, labels(len(b.shape), axes[1], "j"))]
    return einsum([(np.cross(unit[:, None], unit), "ijk"), *operands], labels(count, axes[2], "k"))


def _minor(matrix: Array, i: int, j: int) -> Array:
    return np.delete(np.delete(matrix, i, 0), j, 1)


def _determinant(matrix: Array) -> Any:
    """By cofactors, which need no pivots, and whose number grows as n!."""
    if len(matrix) > 4:
        raise Untraceable("a determinant or inverse of more than four rows")
    terms = [
        (-1) ** j * matrix[0, j] * _determinant(_minor(matrix, 0, j)) for j in range(len(matrix))
    ]
    return sum(terms) if terms else np.ones(matrix.shape[2:], object)


def _inverse(matrix: Array) -> Array:
    span = range(len(matrix))
    cofactors = [[(-1) ** (i + j) * _determinant(_minor(matrix, j, i)) for j in span] for i in span]
    return np.array(cofactors, object) * (1 / _determinant(matrix))


def _solve(a: Any, b: Any) -> Pointwise:
    return _matmul(on_axes(_inverse, pointwise.beside(a, b), (-2, -1)), b)


OPERATIONS: dict[str, Operation] = {
    **{
        name: Operation(partial(pointwise.elementwise, function), slice(None))
        for name, function in _ON_SCALARS.items()
    },
    **{name: Operation(partial(pointwise.move, getattr(anp, name))) for name in _MOVES},
    "__getitem__": Operation(partial(pointwise.move, np.ndarray.__getitem__)),
    **{
        name: Operation(partial(pointwise.move, getattr(numpy_wrapper, name)), slice(first, None))
        for name, first in (
            ("concatenate_args", 1),
            ("array_from_args", 2),
            ("_array_from_scalar_or_array", 2),
        )
    },
    "clip": Operation(_lower_clip, slice(3)),
    "sum": Operation(_reduction(partial(np.sum, axis=0))),
    "mean": Operation(_reduction(lambda entries: entries.sum(axis=0) / len(entries))),
    "prod": Operation(_reduction(_fold(_function("mul")))),
    **dict.fromkeys(("max", "amax"), Operation(_reduction(_extreme(_maximum)))),
    **dict.fromkeys(("min", "amin"), Operation(_reduction(_extreme(_minimum)))),
    "cumsum": Operation(lambda x, axis: on_axes(partial(np.cumsum, axis=0), x, (axis,))),
    "diff": Operation(lambda x, n=1, axis=-1: on_axes(partial(np.diff, n=n, axis=0), x, (axis,))),
    "norm": Operation(_norm),
    "trace": Operation(_trace),
    "einsum": Operation(_einsum, slice(1, None)),
    "tensordot": Operation(_tensordot, slice(2)),
    "dot": Operation(_dot, slice(2)),
    "matmul": Operation(_matmul, slice(2)),
    "cross": Operation(_cross, slice(2)),
    "det": Operation(lambda x: on_axes(_determinant, x, (-2, -1))),
    "inv": Operation(lambda x: on_axes(_inverse, x, (-2, -1))),
    "solve": Operation(_solve, slice(2)),
}

# By identity, since a user's primitive may have the same name and another derivative.
_NAMES = {
    function: function.__name__
    for module in (anp, numpy_wrapper, anp.linalg, ArrayBox)
    for function in vars(module).values()
    if hasattr(function, "_is_autograd_primitive")
}
name_of = _NAMES.get


def register(function: Callable[..., Any], operation: Operation) -> None:
    """Let a primitive of the package's own be compiled."""
    _NAMES[function] = function.__name__
    OPERATIONS[function.__name__] = operation
