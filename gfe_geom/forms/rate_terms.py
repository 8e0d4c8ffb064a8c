"""Which terms of a residual hold ``u.dot``, and which vanish at rest, read from their formulas."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gfe_geom.compiler.expressions import building, symbols
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.lowering import LIMIT
from gfe_geom.forms.actions import NonlocalTerm
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import trace_at_zero, used_inputs
from gfe_geom.spaces.discretisation import Discretisation

_CACHED_FORMULAS = 256  # far more than the terms of a form, which may be traced anew at each step


class _UseOfRate(NamedTuple):
    """What a term is known to do with ``u.dot``."""

    may_read: bool
    vanishes_at_rest: bool


_NO_RATE = _UseOfRate(may_read=False, vanishes_at_rest=False)
_UNKNOWN = _UseOfRate(may_read=True, vanishes_at_rest=False)


@lru_cache(_CACHED_FORMULAS)
def _use_in_formula(listing: Listing, rates: range) -> _UseOfRate:
    """Return the use that a formula makes of its inputs `rates`."""
    used = used_inputs(listing)
    if not any(index in rates for index in used.tolist()):
        return _NO_RATE
    with building(LIMIT):  # the listing was made within this limit, and zeros only shorten it
        inputs = symbols(max(int(used[-1]) + 1, rates.stop))
        inputs[rates] = 0.0
        (value,) = listing(list(inputs))
    return _UseOfRate(may_read=True, vanishes_at_rest=isinstance(value, float) and value == 0)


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
    size = sum(site.factor.geometry.size for site in space.sites(batches[0]))
    first = (1 + space.grid.coordinates) * size  # u and its gradient come before u.dot
    return _use_in_formula(traced.formula.listing, range(first, first + size))


class RateTerms:
    """The `terms` of a residual on `space`, by their use of ``u.dot``. In doubt, a term is in both.

    Attributes
    ----------
    with_rate : tuple of Term
        Those that may read ``u.dot``.
    at_rest : tuple of Term
        Those that may not vanish where ``u.dot`` does.
    """

    def __init__(self, terms: Sequence[Term], space: Discretisation) -> None:
        uses = [(term, _use_in_term(term, space)) for term in terms]
        self.with_rate = tuple(term for term, use in uses if use.may_read)
        self.at_rest = tuple(term for term, use in uses if not use.vanishes_at_rest)
