"""Kernels that are written for one point, in array code, and run over all."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import update_wrapper
from typing import Any

import numpy as np

from gfe_geom.compiler import machine
from gfe_geom.compiler.arguments import (
    Lengths,
    components_first,
    leaves,
    loop_lengths,
    loops_of,
    mapped,
)
from gfe_geom.compiler.codegen import Place, assembly
from gfe_geom.compiler.expressions import TooLarge, building, symbols
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.packed import Packed, Structure, dense, pack
from gfe_geom.compiler.plan import Code, Output, Plan
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.notice import compiling

_PLANS = 512
_LIMIT = 20_000  # expressions, which take about a second to compile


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


class Program:
    """See `lanewise`."""

    def __init__(self, function: Callable[..., Any], signature: str, limit: int | None) -> None:
        update_wrapper(self, function)
        self.function, self.limit = function, limit
        inputs, outputs = (side.replace(" ", "").split(",") for side in signature.split("->"))
        self.inputs, self.outputs = [letters.strip(".") for letters in inputs], outputs
        self.codes: dict[Any, Code | None] = {}
        self.plans: dict[Any, Plan] = {}

    def __call__(
        self, *args: Any, blocks: int | None = None, compiled: bool = True, **options: Any
    ) -> Any:
        if not compiled:
            pairs = list(zip(args, self.inputs, strict=True))
            shapes = [(x, array.shape) for arg, x in pairs for array in leaves(arg)]
            return self._single(self._in_numpy(args, options, loop_lengths(shapes, blocks)))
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
            plan = self.plans[key] = Plan(code, shapes, lengths)
        return self._single(plan(arrays))

    def _single(self, results: list[Any]) -> Any:
        return results[0] if len(self.outputs) == 1 else results

    def _results(self, args: list[Any], options: dict[str, Any]) -> list[tuple[Any, str]]:
        found = self.function(*args, **options)
        return list(zip([found] if len(self.outputs) == 1 else found, self.outputs, strict=True))

    def _code(self, cores: list[Any], options: dict[str, Any]) -> Code | None:
        key = (repr(cores), *options.items())
        with nullcontext() if key in self.codes else compiling(), building(self.limit or _LIMIT):
            try:
                code = self.codes[key] if key in self.codes else self._compile(cores, options)
            except TooLarge:
                code = None
            self.codes[key] = code
        if code is None and self.limit:
            raise TooLarge
        return code

    def _compile(self, cores: list[Any], options: dict[str, Any]) -> Code:
        arrays: list[str] = []
        inputs: dict[Any, Place] = {}
        outputs: list[Output] = []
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
            outputs.append(Output(letters, core, structure, summed))
            values.extend(stored)
            writes.extend(Place(len(arrays) - 1, slot) for slot in range(len(stored)))
            return len(outputs) - 1

        args = [mapped(read, *pair) for pair in zip(cores, self.inputs, strict=True)]
        results = self._results(args, options)
        used = [loops_of(x.strip("*")) for result, x in results for _ in leaves(result)]
        loops = set("c".join(arrays + used)) | {"c"}
        tree = [mapped(write, *pair) for pair in results]
        text = assembly(Listing(inputs, values), arrays, list(inputs.values()), writes)
        return Code(machine.load(text, 1 + len(arrays)), outputs, tree)

    def _in_numpy(self, args: Any, options: dict[str, Any], lengths: Lengths) -> list[Any]:
        """Run the function itself, on arrays with three further axes."""
        points, totals = tuple(lengths[x] for x in "bql"), list[Any]()

        def read(array: Array, letters: str) -> Array:
            view = np.ascontiguousarray(components_first(array, letters, lengths, nodes))
            return np.broadcast_to(view, (*view.shape[:-3], *points))

        def zeros(result: Array, letters: str) -> Array:
            shape = (*[lengths[x] for x in letters], *result.shape[:-3], points[2])
            return np.zeros(shape, np.result_type(result, float))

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
        also be None, or a list. The call takes ``blocks=`` where no argument tells their number,
        and ``compiled=False`` to run on numbers, which may then be complex.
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
