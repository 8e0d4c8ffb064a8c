"""One autograd trace with several inputs and outputs, for many backward passes.

autograd's own `make_vjp` would wrap the arrays in a tuple, sort the graph anew and fill in zeros
on every pass. That costs more than the derivatives of a typical density.
"""

from collections.abc import Callable, Sequence
from typing import Any

from autograd.core import add_outgrads
from autograd.tracer import isbox, new_box, trace_stack
from autograd.util import toposort

from gfe_geom.autodiff.vjps import Node
from gfe_geom.runtime.aliases import Traced
from gfe_geom.runtime.threads import tracing


def unbox(array: Traced, level: int) -> tuple[Traced, Any]:
    """The value of `array`, and its node in the trace of this level or None."""
    if isbox(array) and array._trace == level:  # noqa: SLF001
        return array._value, array._node  # noqa: SLF001
    return array, None


class Tape:
    """The `outputs` of ``function(inputs)``, where None stands for zero."""

    def __init__(
        self, function: Callable[[list[Traced]], Sequence[Traced]], inputs: Sequence[Traced]
    ) -> None:
        self._roots = [Node.new_root() for _ in inputs]
        with tracing, trace_stack.new_trace() as level:
            outputs = function(
                [new_box(x, level, n) for x, n in zip(inputs, self._roots, strict=True)]
            )
        opened = [unbox(output, level) for output in outputs]
        self.outputs, self._ends = [value for value, _ in opened], [end for _, end in opened]
        self._order = _reverse_order([end for end in self._ends if end is not None])

    def depends(self, output: int) -> bool:
        """Whether this output changes with any input."""
        return self._ends[output] is not None

    def pull(self, seeds: Sequence[Traced]) -> list[Traced]:
        """The derivative of Σ seed · output in each input."""
        pending: dict[Any, Any] = {}
        for end, seed in zip(self._ends, seeds, strict=True):
            if end is not None and seed is not None:
                pending[end] = add_outgrads(pending.get(end), seed)
        for node in self._order:
            if node in pending:
                for parent, part in zip(node.parents, node.vjp(pending.pop(node)[0]), strict=True):
                    pending[parent] = add_outgrads(pending.get(parent), part)
        return [pending[root][0] if root in pending else None for root in self._roots]


def _reverse_order(ends: list[Any]) -> list[Any]:
    """The nodes that have parents, each before its parents."""
    return [node for node in toposort(_End(ends)) if node.parents][1:] if ends else []


class _End:
    def __init__(self, parents: list[Any]) -> None:
        self.parents = parents
