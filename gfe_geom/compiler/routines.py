"""A formula for one point as an operation of autograd, with derivatives of every order.

On numbers it runs as machine code, and in a traced density it becomes part of the program.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnum, primitive

from gfe_geom.compiler import pointwise
from gfe_geom.compiler.derivatives import directional, gradient
from gfe_geom.compiler.expressions import at, building, symbols, variables
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.lowering import LIMIT
from gfe_geom.compiler.operations import Operation, register
from gfe_geom.compiler.program import lanewise
from gfe_geom.runtime.aliases import Array, Traced

_ROUTINES: list["Routine"] = []  # a trace names each by its place here


class Routine:
    """A function of arrays ``(size, ...)``, whose further axes are equally many and broadcast.

    Attributes
    ----------
    at_zero : bool
        Whether the first argument is always zero, and only there to be differentiated in.
    """

    def __init__(self, listing: Listing, sizes: tuple[int, ...], at_zero: bool) -> None:
        self.listing, self.sizes, self.at_zero = listing, sizes, at_zero
        self.number, self._derived = len(_ROUTINES), dict[Any, Routine]()
        _ROUTINES.append(self)

    def __call__(self, *arrays: Traced) -> Traced:
        return _routine(self.number, *arrays)

    def expressions(self, *arrays: Array) -> Array:
        """The result for arrays ``(size,)`` of expressions."""
        return np.array(self.listing([*np.concatenate(arrays)]), object)

    def pushed(self) -> "Routine":
        """The derivative in the first argument, along a further one that comes last."""

        def formula(*arrays: Array) -> Array:
            y = variables(self.sizes[0])
            return at(directional(self.expressions(arrays[0] + y, *arrays[1:-1]), y, arrays[-1]))

        return self._derive(None, formula, self.sizes[0])

    def pulled(self, k: int) -> "Routine":
        """The gradient in argument k of the product with a further one that comes last."""

        def formula(*arrays: Array) -> Array:
            y = variables(self.sizes[k])
            result = self.expressions(*arrays[:k], arrays[k] + y, *arrays[k + 1 : -1])
            return at(gradient(result @ arrays[-1], y))

        return self._derive(k, formula, len(self.listing.outputs))

    def _derive(self, key: Any, formula: Callable[..., Array], size: int) -> "Routine":
        if key not in self._derived:
            self._derived[key] = routine(formula, (*self.sizes, size), self.at_zero)
        return self._derived[key]


_shared = cache(Routine)


def routine(formula: Callable[..., Any], sizes: Sequence[int], at_zero: bool = False) -> Routine:
    """From a function of arrays of expressions. Those that compute alike share their code."""
    with building(LIMIT):
        arrays = [symbols(size) for size in sizes]
        listing = Listing(np.concatenate(arrays), np.ravel(formula(*arrays)))
        return _shared(listing, tuple(sizes), at_zero)


@lanewise("g -> g", LIMIT)
def _run(arrays: list[Array], *, code: Routine) -> Array:
    return code.expressions(*([np.zeros(code.sizes[0])] if code.at_zero else []), *arrays)


@primitive
def _routine(number: int, *arrays: Array) -> Array:
    code, shape = _ROUTINES[number], np.broadcast_shapes(*(a.shape[1:] for a in arrays))
    if 0 in shape:
        return np.zeros((len(code.listing.outputs), *shape))
    full = (np.broadcast_to(a, (len(a), *shape)) for a in arrays[code.at_zero :])
    return _run([a.reshape(1, len(a), -1) for a in full], code=code).reshape(-1, *shape)


def _backward(position: int, result: Traced, args: Any, keywords: Any) -> Any:
    pulled, shape = _ROUTINES[args[0]].pulled(position - 1), anp.shape(args[position])
    axes = tuple(k for k in range(1, len(shape)) if shape[k] < anp.shape(result)[k])
    return lambda seed: anp.sum(pulled(*args[1:], seed), axis=axes, keepdims=True)


def _inline(code: Routine, *entries: Array) -> Array:
    shape = np.broadcast_shapes(*(a.shape[1:] for a in entries))
    inputs = np.concatenate([np.broadcast_to(a, (len(a), *shape)) for a in entries])
    return np.apply_along_axis(code.expressions, 0, inputs)


def _lower(number: int, *operands: Any) -> pointwise.Pointwise:
    traced = next(each for each in operands if isinstance(each, pointwise.Pointwise))
    entries = [pointwise.beside(each, traced).entries for each in operands]
    return traced._replace(entries=_inline(_ROUTINES[number], *entries))


defvjp_argnum(_routine, _backward)
register(_routine, Operation(_lower, slice(1, None)))
