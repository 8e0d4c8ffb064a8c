"""Which terms of a residual hold ``u.dot``, and which vanish at rest, read from their formulas."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gfe_geom.compiler.expressions import building, symbols
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.lowering import LIMIT
from gfe_geom.forms.actions import NonlocalTerm
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import trace_at_zero, used_inputs
from gfe_geom.spaces.discretisation import Discretisation

_CACHED_FORMULAS = 256  # far more than the terms of a form, which may be traced anew at each step


class _UseOfRate(NamedTuple):
    """What a term is known to do with ``u.dot``, and whether ``v.grad`` may be there beside it."""

    may_read: bool
    vanishes_at_rest: bool
    may_meet_test_gradient: bool


_NO_RATE = _UseOfRate(may_read=False, vanishes_at_rest=False, may_meet_test_gradient=False)
_UNKNOWN = _UseOfRate(may_read=True, vanishes_at_rest=False, may_meet_test_gradient=True)


@lru_cache(_CACHED_FORMULAS)
def _use_in_formula(listing: Listing, sizes: tuple[int, ...], coordinates: int) -> _UseOfRate:
    """Return the use in a formula whose sites have values of these `sizes`.

    Its inputs begin with u, ``u.dot`` and v, in the order of `TracedTerm.formula`.
    """
    field_size = (1 + coordinates) * sum(sizes)
    rates = range(field_size, field_size + sum(sizes))
    in_gradient = np.concatenate([np.arange((1 + coordinates) * size) >= size for size in sizes])
    test_gradients = rates.stop + np.flatnonzero(in_gradient)
    used = used_inputs(listing)
    if not any(index in rates for index in used.tolist()):
        return _NO_RATE
    with building(LIMIT):  # the listing was made within this limit, and zeros only shorten it
        inputs = symbols(max(int(used[-1]) + 1, rates.stop))
        inputs[rates] = 0.0
        (value,) = listing(list(inputs))
    return _UseOfRate(
        may_read=True,
        vanishes_at_rest=isinstance(value, float) and value == 0,
        may_meet_test_gradient=bool(np.isin(test_gradients, used).any()),
    )


def _use_in_term(term: Term, space: Discretisation) -> _UseOfRate:
    """Return a term's use of ``u.dot``. It is unknown unless one formula holds for every state."""
    if term.is_energy or isinstance(term, NonlocalTerm):
        return _NO_RATE
    batches = space.quadrature(*term.region)
    if not batches:
        return _UNKNOWN
    traced = trace_at_zero(term.current(), space, batches[0].first_block(), with_rates=True)
    if traced is None or traced.depends_on_values:
        return _UNKNOWN
    sizes = tuple(site.factor.geometry.size for site in space.sites(batches[0]))
    return _use_in_formula(traced.formula.listing, sizes, space.grid.coordinates)


class RateTerms:
    """The `terms` of a residual on `space`, by their use of ``u.dot``. In doubt, a term is in both.

    Attributes
    ----------
    with_rate : tuple of Term
        Those that may read ``u.dot``.
    at_rest : tuple of Term
        Those that may not vanish where ``u.dot`` does.
    rate_may_meet_test_gradient : bool
        Whether a term may read both ``u.dot`` and ``v.grad``. Then lumping leaves nodes coupled.
    """

    def __init__(self, terms: Sequence[Term], space: Discretisation) -> None:
        uses = [(term, _use_in_term(term, space)) for term in terms]
        self.with_rate = tuple(term for term, use in uses if use.may_read)
        self.at_rest = tuple(term for term, use in uses if not use.vanishes_at_rest)
        self.rate_may_meet_test_gradient = any(use.may_meet_test_gradient for _, use in uses)
