"""Record the array operations that a function written for autograd performs.

The function runs on real numbers, so it may do all that it could do under autograd. What it
computes apart from its traced arguments comes into the record as constants.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import builtins
from autograd.core import VJPNode
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import (
    Box,
    Node,
    getval,
    notrace_primitive,
    notrace_primitives,
    primitive,
    trace_stack,
)

from gfe_geom.autodiff.tape import unbox
from gfe_geom.compiler.codegen import is_half_whole
from gfe_geom.compiler.operations import OPERATIONS, name_of
from gfe_geom.compiler.pointwise import Untraceable
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.threads import tracing

_PRIMITIVE, _UNTRACED = primitive(abs).__code__, notrace_primitive(abs).__code__
_OF_SHAPES = {
    *(np.shape, np.ndim, np.size, np.iscomplexobj, np.result_type, type, isinstance),
    *(anp.size, builtins.type, builtins.isinstance),
}


class Trace(NamedTuple):
    """The result of `trace`.

    Attributes
    ----------
    graph : bytes
        The operations, without the values of their constants, for `lowering.lower`.
    looked : bool
        Whether the function looked at numbers of its arguments, so that others may give it another
        graph or other constants.
    peeked : bool
        Whether it called `peek`, so that others may change its constants that vary over the points.
    """

    graph: bytes
    constants: list[Array]
    looked: bool
    peeked: bool


class _Record:
    """Each step has a name, arguments, keywords, and the position and step of each operand."""

    current: "_Record"

    def __init__(self, points: tuple[int, ...]) -> None:
        self.points, self.looked, self.peeked = points, False, False
        self.steps: list[tuple[str, Any, Any, Any]] = []
        self.constants: list[Array] = []

    def add(self, name: str, args: Any, keywords: Any = None, operands: Any = ()) -> int:
        self.steps.append((name, args, keywords, operands))
        return len(self.steps) - 1

    def constant(self, value: Any) -> int:
        """The zeros of a small matrix, such as a unit matrix, become part of the graph."""
        if np.iscomplexobj(value):
            return self.add("complex numbers", ())
        array = np.array(value, float)
        is_matrix = 1 < max(array.shape, default=0) < array.size <= 256
        zeros = (array == 0).tobytes() if is_matrix and array.shape[-2:] != self.points else None
        self.constants.append(array)
        return self.add("constant", (len(self.constants) - 1, array.shape, zeros))


class _Step(Node):
    __slots__ = ("number",)

    def __init__(
        self, value: Any, function: Any, args: Any, keywords: Any, positions: Any, parents: Any
    ) -> None:
        record, name = _Record.current, name_of(function)
        if type(value) is not np.ndarray:  # its box is not watched
            record.looked = True
        operands = [(k, parent.number) for k, parent in zip(positions, parents, strict=True)]
        dtype = getattr(value, "dtype", None)
        if name not in OPERATIONS or dtype != np.float64:
            found = "complex numbers" if dtype == np.complex128 else f"`{function.__name__}`"
            self.number = record.add(found, (), None, operands)
            return
        args = list(args)
        if len(positions) < len(args):
            exponent = args[1] if name == "power" else None
            literal = isinstance(exponent, int | float) and is_half_whole(exponent)
            for k in range(len(args))[OPERATIONS[name].operands]:
                if k not in positions and args[k] is not None and not literal:
                    operands.append((k, record.constant(args[k])))
        for k, _ in operands:
            args[k] = None
        self.number = record.add(name, args, keywords, operands)

    def initialize_root(self, shape: tuple[int, ...]) -> None:
        self.number = _Record.current.add("input", shape)


class _Untraced:
    """autograd asks this whether to run a function on plain numbers, such as a comparison."""

    def __contains__(self, function: Any) -> bool:
        untraced = function in notrace_primitives[VJPNode]
        if untraced and function not in _OF_SHAPES:
            _Record.current.looked = True
        return untraced


def _is_looking(frame: Any) -> bool:
    """Whether the code that opens a box does so neither for a primitive nor to learn its shape."""
    while frame.f_code.co_filename == _PRIMITIVE.co_filename:
        if frame.f_code is _PRIMITIVE:
            return False
        if frame.f_code is _UNTRACED:
            return frame.f_locals["f_raw"] not in _OF_SHAPES
        frame = frame.f_back
    return True


class _WatchedBox(ArrayBox):
    __slots__ = ("plain",)

    def __init__(self, value: Array, level: int, node: Node) -> None:
        self.plain, self._trace, self._node = value, level, node  # type: ignore[misc]

    @property
    def _value(self) -> Array:
        record = _Record.current
        record.looked = record.looked or _is_looking(sys._getframe(1))  # noqa: SLF001
        return self.plain

    shape = property(lambda self: self.plain.shape)
    ndim = property(lambda self: self.plain.ndim)
    size = property(lambda self: self.plain.size)
    dtype = property(lambda self: self.plain.dtype)

    def __len__(self) -> int:
        return len(self.plain)

    def __array__(self, *args: Any, **keywords: Any) -> Array:
        raise Untraceable("a function of plain numpy")


def peek(array: Traced) -> Array:
    """The numbers of `array`, for code that only makes arrays over all points of them.

    Those show in the formula if the result depends on them, and only then is this looking.
    """
    if type(array) is _WatchedBox and max(_Record.current.points) > 1:
        array, _Record.current.peeked = array.plain, True
    return getval(array)


notrace_primitives[_Step] = _Untraced()
Box.types.add(_WatchedBox)
Box.type_mappings[_WatchedBox] = ArrayBox


def trace(
    function: Callable[[list[Traced]], Traced], inputs: Sequence[Array], points: tuple[int, int]
) -> Trace:
    """Run `function` on `inputs`. They and its result end in two axes of the lengths `points`."""
    with tracing:
        outer = getattr(_Record, "current", None), Box.type_mappings[np.ndarray], trace_stack.top
        record = _Record.current = _Record(points)
        Box.type_mappings[np.ndarray] = _WatchedBox
        level = trace_stack.top = trace_stack.top + 1
        try:
            boxes = [_WatchedBox(array, level, _Step.new_root(array.shape)) for array in inputs]
            result = function(boxes)
            looked = record.looked
            value, end = unbox(result, level)
        finally:
            _Record.current = outer[0] or _Record(points)
            Box.type_mappings[np.ndarray], trace_stack.top = outer[1:]
    last = record.constant(value) if end is None else end.number
    return Trace(
        pickle.dumps((points, record.steps, last)), record.constants, looked, record.peeked
    )
