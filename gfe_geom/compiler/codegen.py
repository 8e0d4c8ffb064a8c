"""A listing as LLVM's assembly: a nest of loops whose every value is a vector of lanes.

The function takes NumPy arrays. The first holds integers: the length of each of the `LOOPS`, and
then for each further array its stride along each, in bytes. The entries that a listing reads or
writes at one place of the loops are consecutive vectors, its *slots*.
"""

import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gfe_geom.compiler.listing import Listing

LANES = 8  # one register of AVX-512, two of AVX2, four of NEON
LOOPS = "cbqij"  # chunks of lanes, blocks of cells, points of a cell, and its nodes twice
NAME = "program"

_V = f"<{LANES} x double>"
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = ("sqrt", "fabs", "floor")
# LLVM's time grows with the square of a block's length, so a branch that is never taken ends each.
_BLOCK = 400
_DATA = object.__basicsize__  # an array's first field points to its numbers


class Place(NamedTuple):
    """Where an input or output of the listing lies."""

    array: int
    slot: int


def _constant(value: float) -> str:
    bits = struct.pack(">d", value).hex()
    return f"<{', '.join([f'double 0x{bits}'] * LANES)}>"


def _library_function(name: str, count: int) -> str:
    """A function of C's library, lane by lane."""
    parameters = ", ".join(f"{_V} %a{k}" for k in range(count))
    lines = [
        f"declare double @{name}({', '.join(['double'] * count)})",
        f"define internal {_V} @lanes.{name}({parameters}) noinline nounwind {{",
    ]
    for l in range(LANES):
        lines += [f"%a{k}.{l} = extractelement {_V} %a{k}, i32 {l}" for k in range(count)]
        arguments = ", ".join(f"double %a{k}.{l}" for k in range(count))
        lines.append(f"%y{l} = call double @{name}({arguments})")
        lines.append(
            f"%r{l} = insertelement {_V} {f'%r{l - 1}' if l else 'undef'}, double %y{l}, i32 {l}"
        )
    return "\n".join([*lines, f"ret {_V} %r{LANES - 1}", "}"])


class _Writer:
    """Each value is computed in the outermost loop that has all that it depends on."""

    def __init__(self, arrays: Sequence[str]) -> None:
        self.arrays = arrays
        self.loops = [loop for loop in LOOPS if any(loop in letters for letters in arrays)]
        self.bodies: dict[int, list[str]] = defaultdict(list)  # by depth; 0 is before all loops
        self.declarations: dict[str, str] = {}
        self.count = 0
        self.emit(0, "", f"%numbers = bitcast i8* {self.data('%layout')} to i64*")
        self.lengths = [self.number(LOOPS.index(loop)) for loop in self.loops]
        self.emit(0, "", f"%never = icmp slt i64 {self.lengths[0]}, 0")
        self.pointers = [self.pointer(array) for array in range(len(arrays))]

    def emit(self, depth: int, operation: str, statement: str = "") -> str:
        self.count += 1
        if depth and self.count % _BLOCK == 0:
            self.bodies[depth].append(f"br i1 %never, label %end0, label %part{self.count}")
            self.bodies[depth].append(f"part{self.count}:")
        self.bodies[depth].append(statement or f"%v{self.count} = {operation}")
        return f"%v{self.count}"

    def data(self, argument: str) -> str:
        field = self.emit(0, f"getelementptr i8, i8* {argument}, i64 {_DATA}")
        return self.emit(0, f"load i8*, i8** {self.emit(0, f'bitcast i8* {field} to i8**')}")

    def number(self, index: int) -> str:
        place = self.emit(0, f"getelementptr i64, i64* %numbers, i64 {index}")
        return self.emit(0, f"load i64, i64* {place}")

    def depth(self, array: int) -> int:
        return max((self.loops.index(loop) + 1 for loop in self.arrays[array]), default=0)

    def pointer(self, array: int) -> str:
        pointer = self.data(f"%array{array}")
        for depth, loop in enumerate(self.loops, 1):
            if loop in self.arrays[array]:
                stride = self.number(len(LOOPS) * (array + 1) + LOOPS.index(loop))
                offset = self.emit(depth, f"mul i64 %{loop}, {stride}")
                pointer = self.emit(depth, f"getelementptr i8, i8* {pointer}, i64 {offset}")
        kind = _V if self.arrays[array] else "double"
        return self.emit(self.depth(array), f"bitcast i8* {pointer} to {kind}*")

    def address(self, depth: int, place: Place, kind: str = _V) -> str:
        start = self.pointers[place.array]
        return self.emit(depth, f"getelementptr {kind}, {kind}* {start}, i64 {place.slot}")

    def load(self, depth: int, place: Place) -> str:
        if self.arrays[place.array]:
            return self.emit(depth, f"load {_V}, {_V}* {self.address(depth, place)}, align 8")
        number = self.emit(depth, f"load double, double* {self.address(depth, place, 'double')}")
        first = self.emit(depth, f"insertelement {_V} undef, double {number}, i32 0")
        everywhere = f"<{LANES} x i32> zeroinitializer"
        return self.emit(depth, f"shufflevector {_V} {first}, {_V} undef, {everywhere}")

    def store(self, place: Place, value: str) -> None:
        """An array that lacks some loop is summed over it."""
        depth = len(self.loops)
        if len(self.arrays[place.array]) < depth:
            value = self.operation(depth, "add", [self.load(depth, place), value])
        self.emit(depth, "", f"store {_V} {value}, {_V}* {self.address(depth, place)}, align 8")

    def operation(self, depth: int, op: str, args: list[str]) -> str:
        if op in _ARITHMETIC:
            return self.emit(depth, f"{_ARITHMETIC[op]} contract {_V} {args[0]}, {args[1]}")
        if op == "neg":
            return self.emit(depth, f"fneg contract {_V} {args[0]}")
        if op == "frozen":
            return args[0]
        if op == "where_less":
            less = self.emit(depth, f"fcmp olt {_V} {args[0]}, {args[1]}")
            return self.emit(depth, f"select <{LANES} x i1> {less}, {_V} {args[2]}, {_V} {args[3]}")
        name = f"llvm.{op}.v{LANES}f64" if op in _INTRINSICS else f"lanes.{op}"
        if name not in self.declarations:
            declared = f"declare {_V} @{name}({_V})"
            self.declarations[name] = (
                declared if op in _INTRINSICS else _library_function(op, len(args))
            )
        return self.emit(depth, f"call {_V} @{name}({', '.join(f'{_V} {a}' for a in args)})")

    def power(self, depth: int, base: str, exponent: float) -> str:
        """For a whole or half-whole exponent, by a root and products."""
        whole, half = divmod(abs(exponent), 1)
        factors = [base] * int(whole) + ([self.operation(depth, "sqrt", [base])] if half else [])
        result = factors[0]
        for factor in factors[1:]:
            result = self.operation(depth, "mul", [result, factor])
        return self.operation(depth, "div", [_constant(1), result]) if exponent < 0 else result

    def text(self) -> str:
        arrays = "".join(f", i8* %array{k}" for k in range(len(self.arrays)))
        lines = [
            *self.declarations.values(),
            f"define void @{NAME}(i8* %layout{arrays}) nounwind {{",
        ]
        lines += ["loop0:", *self.bodies[0]]
        for depth, loop in enumerate(self.loops, 1):
            lines += [f"br label %start{depth}", f"start{depth}:"]
            lines += [f"br label %loop{depth}", f"loop{depth}:"]
            lines.append(f"%{loop} = phi i64 [0, %start{depth}], [%{loop}.next, %end{depth}]")
            lines += self.bodies[depth]
        lines.append(f"br label %end{len(self.loops)}")
        for depth, loop in reversed(list(enumerate(self.loops, 1))):
            lines += [f"end{depth}:", f"%{loop}.next = add i64 %{loop}, 1"]
            lines.append(f"%{loop}.more = icmp slt i64 %{loop}.next, {self.lengths[depth - 1]}")
            lines.append(f"br i1 %{loop}.more, label %loop{depth}, label %end{depth - 1}")
        return "\n".join([*lines, "end0:", "ret void", "}"])


def is_half_whole(exponent: float) -> bool:
    """Whether a power needs only a root and a few products."""
    return abs(exponent) <= 16 and 2 * exponent % 1 == 0


def assembly(
    listing: Listing, arrays: Sequence[str], reads: Sequence[Place], writes: Sequence[Place]
) -> str:
    """The module that runs `listing`. Each loop must have at least one pass.

    Parameters
    ----------
    arrays : for each array, the `LOOPS` along which it varies
        With none, it holds one number for each slot, which is the same in all lanes.
    reads, writes : the place of each input and output
    """
    writer, steps = _Writer(arrays), listing.steps
    depths: list[int] = []
    names: dict[int | tuple[int, int], str] = {}
    stores = defaultdict(list)
    for place, output in zip(writes, listing.outputs, strict=True):
        stores[output].append(place)

    def name(step: int, depth: int) -> str:
        """Inputs are read in the loop that uses them: to keep one would only copy it."""
        op, value, *_ = steps[step]
        if op == "input" and (step, depth) not in names:
            names[step, depth] = writer.load(depth, reads[value])
        return _constant(value) if op == "constant" else names.get(step) or names[step, depth]

    for step, (op, *args) in enumerate(steps):
        if op in ("input", "constant"):
            depths.append(writer.depth(reads[args[0]].array) if op == "input" else 0)
        else:
            depths.append(depth := max(depths[arg] for arg in args))
            kind, exponent, *_ = steps[args[-1]]
            if op == "pow" and kind == "constant" and is_half_whole(exponent):
                names[step] = writer.power(depth, name(args[0], depth), exponent)
            else:
                names[step] = writer.operation(depth, op, [name(arg, depth) for arg in args])
        for place in stores.get(step, ()):
            writer.store(place, name(step, len(writer.loops)))
    return writer.text()
