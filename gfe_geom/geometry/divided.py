"""Divided differences of log z or of a power, exact however close the eigenvalues are."""

from functools import cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import binom

from gfe_geom.compiler.tensors import where_less
from gfe_geom.runtime.aliases import Array

_NEAR, _TERMS = 0.1, 19  # the series is exact to rounding within this distance of logarithms


class Multisets(NamedTuple):
    """All ascending tuples of some length, from p indices."""

    first: Array
    last: Array
    head: Array  # the number of each tuple without its last index, among the shorter ones
    tail: Array  # the same without its first
    number: Array  # of any tuple once it is sorted, (p, …, p)


@cache
def multisets(p: int, length: int) -> Multisets:
    tuples = np.array(list(combinations_with_replacement(range(p), length)))
    number = np.zeros((p,) * length, int)
    number[tuple(tuples.T)] = np.arange(len(tuples))
    number = number[tuple(np.sort(np.indices(number.shape), axis=0))]
    shorter = multisets(p, length - 1).number if length > 1 else np.zeros((), int)
    head, tail = shorter[tuple(tuples.T[:-1])], shorter[tuple(tuples.T[1:])]
    return Multisets(tuples[:, 0], tuples[:, -1], head, tail, number)


def divided_differences(z: Array, keys: Array, f: Array, power: float, order: int) -> list[Array]:
    """Those of (-z)ʲ f(z) for j ≤ k, ``(k + 1, multisets, ...)``, for each order k from 1.

    Parameters
    ----------
    z, keys, f : arrays, ``(p, ...)``
        The eigenvalues, their logarithms or angles, which must ascend, and f(z).
    power : float
        The exponent of f, or 0 for the logarithm.
    """
    terms = np.arange(1.0, _TERMS)
    series = binom(power, terms) if power else -((-1) ** terms) / terms
    quotient: list[Any] = series.tolist()
    reciprocal = 1 / z
    scale = f if power else 1.0
    rows, table = [f], list[Array]()
    for k in range(1, order + 1):
        first, last, head, tail, _ = multisets(len(z), k + 1)
        gap, scale = z[last] - z[first], scale * reciprocal
        ratio = gap * reciprocal[first]
        # Horner's scheme divides the series round the first eigenvalue by one more linear factor.
        total, partial_sums = 0.0, list[Any]()
        for coefficient in reversed(quotient):
            total = total * ratio + (coefficient[head] if k > 1 else coefficient)
            partial_sums.append(total)
        quotient = partial_sums[-2::-1]
        apart = (rows[0][tail] - rows[0][head]) / gap
        found = [where_less(keys[last] - keys[first], _NEAR, total * scale[first], apart)]
        for lower in rows:  # Leibniz's rule
            found.append(-z[first] * found[-1] - lower[tail])
        rows = found
        table.append(np.array(rows))
    return table
