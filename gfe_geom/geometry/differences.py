"""Finite differences of a function of n variables, at many points at once."""

from collections.abc import Callable
from functools import cache

import numpy as np

from gfe_geom.runtime.aliases import Array

# sample(offsets (K, n), step (N,), shift) is f(step · offset + shift), of shape (N, K, ...).
# The shift is None or (N, r), and moves the first r variables.
Sample = Callable[[Array, Array, Array | None], Array]

_CENTRAL = {1: [1 / 2], 2: [2 / 3, -1 / 12], 3: [3 / 4, -3 / 20, 1 / 60]}


@cache
def gradient_stencil(n: int, reach: int) -> tuple[Array, Array]:
    """Offsets ``(K, n)`` and weights ``(K, n)`` of a central difference of order 2 · reach."""
    distances = np.r_[1 : reach + 1, -1 : -reach - 1 : -1][:, None]
    weights = np.outer([1, -1], _CENTRAL[reach]).reshape(-1, 1)
    return np.kron(np.eye(n), distances), np.kron(np.eye(n), weights)


@cache
def hessian_stencil(n: int) -> tuple[Array, Array]:
    """Offsets ``(K, n)`` and weights ``(K, n, n)`` of the smallest Hessian of second order."""
    unit = np.eye(n)
    pairs = [(a, b) for a in range(n) for b in range(a)]
    offsets = np.array([*unit, *(unit[a] + unit[b] for a, b in pairs)])
    weights = np.zeros((len(offsets), n, n))
    for a in range(n):
        weights[a, a, a] = 1
    for row, (a, b) in enumerate(pairs, n):
        weights[[row, a, b], a, b] = weights[[row, a, b], b, a] = 0.5, -0.5, -0.5
    centre = -2 * weights.sum(axis=0, keepdims=True)
    return np.vstack([np.zeros(n), offsets, -offsets]), np.vstack([centre, weights, weights])


def _per_point(scalars: Array, like: Array) -> Array:
    return scalars.reshape(-1, *[1] * (like.ndim - 1))


class Differences:
    """Derivatives at zero, with their axes last.

    Each step balances truncation against `noise`, the relative error of a sample, for a function
    that changes over the distances `lengths`.
    """

    def __init__(self, sample: Sample, n: int, lengths: Array, noise: float) -> None:
        self.sample, self.n, self.lengths, self.noise = sample, n, lengths, noise

    def _step(self, order: int) -> Array:
        """The step whose power `order` meets the noise."""
        return 0.8 * self.noise ** (1 / order) * self.lengths

    def _apply(
        self, stencil: tuple[Array, Array], step: Array, shift: Array | None = None
    ) -> Array:
        offsets, weights = stencil
        samples = self.sample(offsets, step, shift)
        total = np.tensordot(samples - samples[:, :1], weights, (1, 0))
        return total / _per_point(step ** (weights.ndim - 1), total)

    def _either_side(
        self, stencil: tuple[Array, Array], step: Array, direction: Array
    ) -> tuple[Array, Array]:
        """The stencil's mean and its derivative along `direction`, both to second order."""
        length = np.linalg.norm(direction, axis=1)
        shift = direction * (step / np.where(length > 0, length, 1))[:, None]
        ahead, behind = (self._apply(stencil, step, sign * shift) for sign in (1, -1))
        return (ahead + behind) / 2, (ahead - behind) * _per_point(length / (2 * step), ahead)

    def gradient(self, variables: slice = slice(None), rough: bool = False) -> Array:
        """f′ in some of the variables, ``(N, ..., n)``."""
        offsets, weights = gradient_stencil(self.n, 1 if rough else 3)
        used = weights[:, variables].any(axis=1)
        return self._apply((offsets[used], weights[used, variables]), self._step(3 if rough else 7))

    def hessian(self) -> Array:
        """f″, ``(N, ..., n, n)``."""
        return self._apply(hessian_stencil(self.n), self._step(4))

    def gradient_along(self, directions: Array) -> Array:
        """f″[Pₖ] to fourth order, ``(N, d, ..., n)``, for P ``(N, d, r)``."""
        stencil, step = gradient_stencil(self.n, 1), self._step(6)
        fine, coarse = (
            np.stack([self._either_side(stencil, h, p)[1] for p in directions.swapaxes(0, 1)], 1)
            for h in (step, 2 * step)
        )
        return (4 * fine - coarse) / 3

    def hessian_along(self, directions: Array) -> tuple[Array, Array]:
        """f″, ``(N, ..., n, n)``, and f‴[Pₖ], ``(N, d, ..., n, n)``."""
        stencil, step = hessian_stencil(self.n), self._step(5)
        pairs = [self._either_side(stencil, step, p) for p in directions.swapaxes(0, 1)]
        return pairs[0][0], np.stack([pair[1] for pair in pairs], axis=1)
