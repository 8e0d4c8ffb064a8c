"""Expressions as a sequence of instructions, which outlives the graph that they were built in."""

from collections.abc import Iterable, Sequence
from typing import Any

from gfe_geom.compiler.expressions import Expr, Scalar, operate, scalar


class Listing:
    """A function from scalars to scalars. Listings that compute alike are equal.

    Attributes
    ----------
    steps : list of tuples
        ``("input", number)``, ``("constant", value)``, or an operation and the earlier steps that
        are its arguments. Each comes as late as it can, which keeps few values alive.
    outputs : list of int
        The step of each output.
    """

    def __init__(self, inputs: Iterable[Expr], outputs: Iterable[Scalar]) -> None:
        numbers = {symbol: number for number, symbol in enumerate(inputs)}
        self.steps: list[tuple[Any, ...]] = []
        self.outputs: list[int] = []
        places: dict[Scalar, int] = {}
        for output in map(scalar, outputs):
            pending = [output]
            while pending:
                term = pending.pop()
                if term in places:
                    continue
                if type(term) is not Expr:
                    step: tuple[Any, ...] = ("constant", float(term))
                elif not term.args:
                    step = ("input", numbers[term])
                elif missing := [arg for arg in term.args if arg not in places]:
                    pending += [term, *missing[::-1]]
                    continue
                else:
                    step = (term.op, *[places[arg] for arg in term.args])
                places[term] = len(self.steps)
                self.steps.append(step)
            self.outputs.append(places[output])
        self._text = repr((self.steps, self.outputs))

    def __call__(self, inputs: Sequence[Scalar]) -> list[Scalar]:
        """The outputs for other inputs."""
        values: list[Scalar] = []
        for op, *args in self.steps:
            if op in ("input", "constant"):
                values.append(scalar(inputs[args[0]]) if op == "input" else args[0])
            else:
                values.append(operate(op, *[values[arg] for arg in args]))
        return [values[output] for output in self.outputs]

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listing) and self._text == other._text
