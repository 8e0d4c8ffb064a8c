"""A Brownian path whose increments depend on a seed and on the time alone, and need no history.

This is Lévy's construction, with one generator for each interval: the increment over an interval
is split between its halves by a Brownian bridge. Step lengths that differ by a power of two form a
*family*. In units that are those of the family, the interval (level, number) is
[number, number + 1] · 2^level. Those numbered 1 tile the positive times, and are independent.

So all runs whose steps belong to one family, and start at multiples of their length, see one path.
Any other step is the root of a tree of its own. See docs/theory.md#thermal-noise.
"""

import math
from typing import NamedTuple

import numpy as np

from gfe_geom.runtime.aliases import Array

# Lengths are told apart to about seven digits, so that the rounding of the times does not count.
_FAMILIES = 1 << 24
_OFFSET = 0.3  # keeps powers of two away from the border between two families
_MISALIGNMENT = 1e-3  # the share of its length by which a step may miss the grid of its family
_DEPTH_AT_ZERO = 48  # levels that make up the interval from t = 0; the rest is 6e-8 of it
_ROOT_HALF = math.sqrt(0.5)
_WORD = 1 << 64  # a generator's seed is a list of unsigned words


class _Node(NamedTuple):
    """An interval. `root` is None on the grid of its family, and else the level of its root."""

    family: int
    root: int | None
    level: int
    number: int

    @property
    def parent(self) -> "_Node":
        return self._replace(level=self.level + 1, number=self.number >> 1)

    @property
    def is_root(self) -> bool:
        return self.number == 1 if self.root is None else self.level == self.root


def _node_of(start: float, length: float) -> _Node:
    """Return the interval of a step. Steps that do not overlap get independent ones."""
    code = math.floor(math.log2(length) * _FAMILIES + _OFFSET)
    level, family = divmod(code, _FAMILIES)
    at_most_length = 2 ** ((code - _OFFSET) / _FAMILIES)
    number = math.floor(start / at_most_length + 2 * _MISALIGNMENT)
    is_aligned = number >= 0 and abs(start / length - number) < _MISALIGNMENT
    return _Node(family, None if is_aligned else level, level, number)


class BrownianPath:
    """Independent Brownian motions, one for each entry of an array of this `shape`."""

    def __init__(self, seed: int, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._key = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
        self._halves: dict[int, tuple[_Node, Array, Array]] = {}  # the last split of each level

    def normals(self, start: float, length: float, halvings: int = 0, part: int = 0) -> Array:
        """Return an increment over the root of its duration: standard normal numbers, read-only.

        The step of this `length` from `start` is cut into 2^`halvings` parts, and the increment is
        that of the one numbered `part`.
        """
        whole = _node_of(start, length)
        number = (whole.number << halvings) + part
        return self._increment(whole._replace(level=whole.level - halvings, number=number))

    def _draw(self, node: _Node, is_bridge: bool) -> Array:
        """Return the normal numbers that belong to `node` alone."""
        depth = 0 if node.root is None else 1 + node.root - node.level
        words = (
            *self._key,
            node.family,
            depth,
            node.level,
            node.number,
            node.number >> 64,
            is_bridge,
        )
        entropy = np.array([word % _WORD for word in words], np.uint64).view(np.uint32)
        return np.random.Generator(np.random.SFC64(entropy)).standard_normal(self.shape)

    def _increment(self, node: _Node) -> Array:
        """Return the increment over `node`, divided by the root of its length."""
        if node.is_root:
            return self._draw(node, is_bridge=False)
        if node.root is None and node.number == 0:
            return self._from_zero(node)
        parent = node.parent
        split = self._halves.get(node.level)
        if split is None or split[0] != parent:
            mean = _ROOT_HALF * self._increment(parent)
            bridge = _ROOT_HALF * self._draw(parent, is_bridge=True)
            split = self._halves[node.level] = parent, mean + bridge, mean - bridge
        return split[2] if node.number & 1 else split[1]

    def _from_zero(self, node: _Node) -> Array:
        """Return the increment from t = 0, as the sum of ever shorter intervals towards zero."""
        lowest = node.level - _DEPTH_AT_ZERO
        total = self._draw(node._replace(level=lowest), is_bridge=False)
        for level in range(lowest, node.level):
            total += self._draw(node._replace(level=level, number=1), is_bridge=False)
            total *= _ROOT_HALF
        return total
