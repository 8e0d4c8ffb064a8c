"""A rule's chart as a formula, through which compiled densities are differentiated."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gfe_geom.compiler.derivatives import directional
from gfe_geom.compiler.expressions import at, variables
from gfe_geom.compiler.lowering import LIMIT
from gfe_geom.compiler.program import lanewise
from gfe_geom.runtime.aliases import Array

Formula: TypeAlias = Any  # a hashable function of arrays of expressions


class Chart(NamedTuple):
    """The packed points ``formula(s, *arrays)`` round each point, right to third order in s.

    Code is compiled once for formulas that are equal. All arrays are ``(G, ..., L)``.
    """

    formula: Formula
    slopes: Array  # ∂ₖs, (G, d, r, L)
    arrays: list[Any]


def shifted(s: Array, value: Array) -> Array:
    """The chart of flat space."""
    return value + s


def linear(s: Array, value: Array, frame: Array) -> Array:
    return value + s @ frame


class Composed(NamedTuple):
    """A chart followed by a map."""

    outer: Formula
    inner: Formula

    def __call__(self, s: Array, *arrays: Array) -> Array:
        return self.outer(self.inner(s, *arrays))


def expand(formula: Formula, slopes: Array, arrays: list[Array]) -> tuple[Array, Array]:
    """New variables y ``(1 + d, r)``, and the value and gradient ``(1 + d, A)`` in them."""
    y = variables((1 + len(slopes), slopes.shape[1]))
    value = formula(y[0], *arrays)
    return y, np.array([value, *(directional(value, y[0], slope) for slope in slopes + y[1:])])


@lanewise("g, g -> g", LIMIT)
def field_of(slopes: Array, arrays: list[Array], *, formula: Formula) -> Array:
    """The value and gradient."""
    return at(expand(formula, slopes, arrays)[1])
