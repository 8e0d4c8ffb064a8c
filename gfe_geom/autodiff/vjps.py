"""Backward rules that replace autograd's own in our traces, and in nobody else's."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import SparseObject, VJPNode, vspace
from autograd.extend import defvjp, primitive
from autograd.tracer import notrace_primitives

from gfe_geom.runtime.aliases import Array, Traced

Backward = Callable[[Traced], Traced] | None


@primitive
def _place(part: Array, index: Any, space: Any) -> Any:
    def add_to(whole: Array) -> Array:
        whole[index] += part
        return whole

    return SparseObject(space, add_to)


defvjp(_place, lambda result, part, index, space: lambda g: g[index])


def _slicing(result: Traced, array: Traced, index: Any) -> Backward:
    """autograd undoes every index with `np.add.at`, which is some ten times slower than a slice."""
    parts = index if isinstance(index, tuple) else (index,)
    if all(part is None or part is ... or type(part) in (int, slice) for part in parts):
        return lambda g: _place(g, index, vspace(array))
    return None


def _square(result: Traced, base: Traced, exponent: Traced, **options: Any) -> Backward:
    """autograd differentiates a square through x¹ and x⁰, each a general power."""
    is_square = type(exponent) in (int, float) and exponent == 2
    return (lambda g: 2 * g * base) if is_square else None


def _norm(
    result: Traced, x: Traced, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Backward:
    """autograd's rule ignores `keepdims`, and then broadcasts to a wrong shape."""
    if not keepdims:
        return None
    if ord is None or ord == "fro" or (ord == 2 and np.ndim(axis) == 0 and axis is not None):
        return lambda g: g / result * anp.conj(x)
    raise NotImplementedError(f"the norm with ord={ord!r} and keepdims has no derivative")


_RULES: dict[str, Callable[..., Backward]] = {
    "__getitem__": _slicing,
    "power": _square,
    "norm": _norm,
}


class Node(VJPNode):
    def __init__(
        self, value: Traced, fun: Any, args: Any, kwargs: Any, argnums: Any, parents: Any
    ) -> None:
        rule = _RULES.get(fun.__name__) if argnums == (0,) else None
        ours = rule is not None and getattr(fun.fun, "__module__", "numpy").startswith(
            ("numpy", "autograd")
        )
        backward = rule(value, *args, **kwargs) if rule and ours else None
        if backward is None:
            super().__init__(value, fun, args, kwargs, argnums, parents)
        else:
            self.parents, self.vjp = parents, lambda g: (backward(g),)


notrace_primitives[Node] = notrace_primitives[VJPNode]
