"""Kernels that are written for one point, in array code, and run over all."""

import ctypes
import math
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.compiler import machine
from gfe_geom.compiler.arguments import (
    Lengths,
    components_first,
    from_chunks,
    in_chunks,
    leaves,
    loop_lengths,
    loops_of,
    mapped,
    strides,
)
from gfe_geom.compiler.codegen import LANES, LOOPS, Place, assembly
from gfe_geom.compiler.expressions import TooLarge, building, symbols
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.packed import Packed, Structure, dense, pack
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.notice import compiling

_PLANS = 512


class _Output(NamedTuple):
    letters: str
    core: tuple[int, ...]
    structure: Structure | None
    summed: bool


class _Code(NamedTuple):
    """What depends on the cores of the arguments alone."""

    function: Callable[..., None]
    outputs: list[_Output]
    tree: list[Any]  # the results, with the number of an output for each array


def _describe(argument: Any, arrays: list[Array]) -> Any:
    """What a plan depends on. The argument's arrays are appended to `arrays`."""
    if type(argument) is Packed:
        arrays.append(argument.data)
        return argument.structure, argument.data.shape
    if type(argument) is list:
        return "list", *[_describe(branch, arrays) for branch in argument]
    if argument is None:
        return None
    arrays.append(np.ascontiguousarray(argument, float))
    return arrays[-1].shape


def _core(argument: Array | Packed, letters: str) -> Any:
    if isinstance(argument, Packed):
        return argument.structure
    return argument.shape[len(letters) : -1] if letters else argument.shape


def _aligned(shape: tuple[int, ...], size: int) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8 % LANES
    return memory[start : start + size].reshape(shape)


class _Plan:
    """A call of some `code` with arrays of fixed shapes."""

    def __init__(self, code: _Code, shapes: list[Any], lengths: Lengths) -> None:
        self.code, self.lanes, self.chunks = code, lengths["l"], lengths["c"]
        self.has_lanes = [bool(letters) for letters, _ in shapes]
        results = [
            (out.letters, (*[lengths[letter] for letter in out.letters], *out.core, LANES))
            for out in code.outputs
        ]
        rows = [
            [lengths[loop] for loop in LOOPS],
            *[strides(*a, lengths) for a in shapes + results],
        ]
        self.layout = np.array(rows, np.int64)
        first = () if self.lanes == LANES else (self.chunks,)
        self.results = [((*first, *shape), self.chunks * math.prod(shape)) for _, shape in results]

    def __call__(self, arrays: list[Array]) -> list[Any]:
        results: list[Any] = [_aligned(*result) for result in self.results]
        for result, output in zip(results, self.code.outputs, strict=True):
            if output.summed:
                result.fill(0)
        if self.lanes == LANES:
            self.code.function(self.layout, *arrays, *results)
        else:
            pairs = zip(arrays, self.has_lanes, strict=True)
            arrays = [in_chunks(array, self.chunks) if split else array for array, split in pairs]
            self.code.function(self.layout, *arrays, *results)
            results = [from_chunks(result, self.lanes) for result in results]
        for number, output in enumerate(self.code.outputs):
            if output.structure:
                results[number] = Packed(results[number], output.structure)
        return mapped(results.__getitem__, self.code.tree)


class Program:
    """See `lanewise`."""

    def __init__(self, function: Callable[..., Any], signature: str, limit: int | None) -> None:
        update_wrapper(self, function)
        self.function, self.limit = function, limit
        inputs, outputs = (side.replace(" ", "").split(",") for side in signature.split("->"))
        self.inputs, self.outputs = [letters.strip(".") for letters in inputs], outputs
        self.codes: dict[Any, _Code | None] = {}
        self.plans: dict[Any, _Plan] = {}

    def __call__(self, *args: Any, blocks: int | None = None, **options: Any) -> Any:
        arrays: list[Array] = []
        key = (*[_describe(arg, arrays) for arg in args], blocks, *options.items())
        if (plan := self.plans.get(key)) is None:
            pairs = list(zip(args, self.inputs, strict=True))
            letters = [letters for arg, letters in pairs for _ in leaves(arg)]
            shapes = [(x, array.shape) for x, array in zip(letters, arrays, strict=True)]
            lengths = loop_lengths(shapes, blocks)
            code = self._code([mapped(_core, *pair) for pair in pairs], options)
            if code is None:
                return self._single(self._in_numpy(args, options, lengths))
            if len(self.plans) > _PLANS:
                self.plans.clear()
            plan = self.plans[key] = _Plan(code, shapes, lengths)
        return self._single(plan(arrays))

    def _single(self, results: list[Any]) -> Any:
        return results[0] if len(self.outputs) == 1 else results

    def _results(self, args: list[Any], options: dict[str, Any]) -> list[tuple[Any, str]]:
        found = self.function(*args, **options)
        return list(zip([found] if len(self.outputs) == 1 else found, self.outputs, strict=True))

    def _code(self, cores: list[Any], options: dict[str, Any]) -> _Code | None:
        key = (repr(cores), *options.items())
        if key not in self.codes:
            with compiling(), building(self.limit or 20_000):
                try:
                    if key not in self.codes:
                        self.codes[key] = self._compile(cores, options)
                except TooLarge:
                    self.codes[key] = None
        if self.codes[key] is None and self.limit:
            raise TooLarge
        return self.codes[key]

    def _compile(self, cores: list[Any], options: dict[str, Any]) -> _Code:
        arrays: list[str] = []
        inputs: dict[Any, Place] = {}
        outputs: list[_Output] = []
        values, writes = list[Any](), list[Place]()

        def read(core: Any, letters: str) -> Any:
            packed = isinstance(core, Structure)
            stored = symbols(core.slots.max(initial=-1) + 1 if packed else core)
            inputs.update({x: Place(len(arrays), slot) for slot, x in enumerate(stored.flat)})
            arrays.append(letters and "c" + loops_of(letters))
            return (core.spread(stored) if packed else stored)[()]

        def write(result: Any, marked: str) -> int:
            entries, letters = np.asarray(result, object), marked.strip("*")
            arrays.append("c" + loops_of(letters))
            summed = len(arrays[-1]) < len(loops)
            structure, stored = pack(entries, summed) if "*" in marked else (None, [*entries.flat])
            core = (len(stored),) if structure else entries.shape
            outputs.append(_Output(letters, core, structure, summed))
            values.extend(stored)
            writes.extend(Place(len(arrays) - 1, slot) for slot in range(len(stored)))
            return len(outputs) - 1

        args = [mapped(read, *pair) for pair in zip(cores, self.inputs, strict=True)]
        results = self._results(args, options)
        used = [loops_of(x.strip("*")) for result, x in results for _ in leaves(result)]
        loops = set("c".join(arrays + used)) | {"c"}
        tree = [mapped(write, *pair) for pair in results]
        text = assembly(Listing(inputs, values), arrays, list(inputs.values()), writes)
        return _Code(machine.load(text, 1 + len(arrays)), outputs, tree)

    def _in_numpy(self, args: Any, options: dict[str, Any], lengths: Lengths) -> list[Any]:
        """Run the function itself, on arrays with three further axes."""
        points, totals = tuple(lengths[x] for x in "bql"), list[Any]()

        def read(array: Array, letters: str) -> Array:
            view = components_first(array, letters, lengths, nodes)
            return np.broadcast_to(view, (*view.shape[:-3], *points))

        def zeros(result: Array, letters: str) -> Array:
            return np.zeros((*[lengths[x] for x in letters], *result.shape[:-3], points[2]))

        args = [mapped(dense, arg) for arg in args]
        for i, j in np.ndindex(lengths["i"], lengths["j"]):
            nodes = {"i": i, "j": j}
            with np.errstate(all="ignore"):
                views = [mapped(read, *pair) for pair in zip(args, self.inputs, strict=True)]
                results = [(result, x.strip("*")) for result, x in self._results(views, options)]
            totals = totals or [mapped(zeros, *pair) for pair in results]
            for total, (result, letters) in zip(totals, results, strict=True):
                axes = tuple(k for k, x in ((-3, "b"), (-2, "q")) if x not in loops_of(letters))
                for whole, part in zip(leaves(total), leaves(result), strict=True):
                    view = components_first(whole, letters, lengths, nodes)
                    view += part.sum(axis=axes, keepdims=True) if axes else part
        return totals


def lanewise(signature: str, limit: int | None = None) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel of a function that computes with the components of one point.

    The function is run once on expressions, for each combination of cores and keywords, and
    compiled. Where that would take too many instructions, as on a sphere of dimension 50, it is
    run on numbers, with three further axes last. So it must let further axes pass, as the
    functions of `tensors` do.

    Parameters
    ----------
    signature : str
        The letters of each argument and result, as `arguments` explains them; ``.`` for none.
        A result is summed over the loops that it lacks, and a ``*`` makes it `Packed`. Each may
        also be None, or a list. The call takes ``blocks=`` where no argument tells their number.
    limit : int, optional
        For a function that runs on expressions alone: the number beyond which it raises `TooLarge`.

    Examples
    --------
    >>> @lanewise("gi, gi -> g")
    ... def weighted_sum(weight, value):
    ...     return weight * value
    >>> weighted_sum(np.full((1, 4, 1), 0.5), np.ones((1, 4, 3, 1)))[0, :, 0]
    array([2., 2., 2.])
    """
    return lambda function: Program(function, signature, limit)
