"""A form at the points of one batch, in the charts of the rules."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

from gfe_geom.geometry.target import Target
from gfe_geom.interpolation.base import Jet
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.lanes import zeros
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.grid import Name


class Local:
    """The sums to which each term of a form adds. All of them include the weights dx.

    Attributes
    ----------
    order : {0, 1, 2}
        Whether the energy alone is asked for, or also the flux, or also its derivative.
    density : array, ``(G, L)``
    flux : for each factor, ``(G, 1 + d, r, L)``
    hessian : for each pair of factors, ``(G, 1 + d, r, 1 + d, r′, L)``
    by_rate : for each pair of factors, ``(G, 1 + d, r, A′, L)``
        The derivative of the flux in ``u.dot``.
    """

    def __init__(
        self, target: Target, batch: Batch, jets: list[Jet], order: int, rates: list[Array] | None
    ) -> None:
        self.target, self.batch, self.jets, self.order, self.rates = (
            target,
            batch,
            jets,
            order,
            rates,
        )
        self.density = zeros(batch.shape)
        self.flux = [zeros(self._shape(a)) for a in range(len(jets))] if order else []
        self.hessian: dict[tuple[int, int], Array] = {}
        self.by_rate: dict[tuple[int, int], Array] = {}

    def _shape(self, a: int, *columns: int) -> tuple[int, ...]:
        groups, lanes = self.batch.shape
        return (groups, 1 + self.batch.part.coordinates, self.jets[a].rank, *columns, lanes)

    def hessian_block(self, a: int, b: int) -> Array:
        if (a, b) not in self.hessian:
            self.hessian[a, b] = zeros(self._shape(a, *self.jets[b].tests.shape[1:3]))
        return self.hessian[a, b]

    def rate_block(self, a: int, b: int) -> Array:
        if (a, b) not in self.by_rate:
            self.by_rate[a, b] = zeros(self._shape(a, self.target.leaves[b].size))
        return self.by_rate[a, b]


@dataclass(frozen=True, eq=False)
class Term:
    """One integral of a form.

    Attributes
    ----------
    function
        The density f(u, w) if `is_energy`, and else f(u, v, w).
    closed_form
        Adds the term to a `Local`, given the weights, and returns True; or returns False, and
        then autograd differentiates `function`.
    """

    function: Callable[..., Traced]
    is_energy: bool
    on: Name | None
    coefficients: Mapping[str, Any]
    weight: float = 1.0
    closed_form: Callable[[Local, Array], bool] | None = None
    verified_on: WeakSet[Any] = field(default_factory=WeakSet)

    @property
    def name(self) -> str:
        kind = "density" if self.is_energy else "residual"
        return f"{kind} {getattr(self.function, '__name__', type(self.function).__name__)!r}"
