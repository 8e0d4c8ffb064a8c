"""The trace of a term: its function as a formula for one point, and a cache of such formulas.

To trace a function is to run it once and record its array operations (`compiler/trace.py`). All
else that it computes enters the record as constants. Those that are the same at every point are the
formula's *parameters*, and the others its *data*.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.lowering import Formula, lower
from gfe_geom.compiler.pointwise import Untraceable
from gfe_geom.compiler.trace import trace
from gfe_geom.exceptions import REJECTED
from gfe_geom.forms.pointwise.density import BatchDensity
from gfe_geom.forms.pointwise.local import ZeroValues
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch

T = TypeVar("T")


class TracedTerm(NamedTuple):
    """The formula of a term on one batch, with the numbers that it was traced with.

    Attributes
    ----------
    term : Term
    formula : Formula
        The inputs of its listing are the entries of `u` in the order of `in_order_of_inputs`, for a
        residual those of any ``u.dot`` and then of `v`, and last the parameters and the data.
    parameters : array
        The term's weight, and then the formula's parameters.
    data : list of arrays, ``(G, entries, L)``
    depends_on_values : bool
        Whether the function looked at the numbers of `u`, as an ``if`` does. Unless it did, the
        trace holds for every `u`.
    is_closed : bool
        Whether the trace holds for every `u` and on every batch, since it has no data.
    """

    term: Term
    formula: Formula
    parameters: Array
    data: list[Array]
    depends_on_values: bool
    is_closed: bool


def trace_term(density: BatchDensity) -> TracedTerm:
    """Run the user's function once, and return its formula. Raise `Untraceable` if it has none."""
    term = density.term
    points = density.batch.shape
    count = len(density.inputs)
    tests = [] if term.is_energy else density.zero_tests()
    try:
        record = trace(
            lambda boxes: density(boxes[:count], boxes[count:] or None),
            density.inputs + tests,
            points,
        )
    except (Untraceable, *REJECTED):
        raise
    except Exception as error:  # if it is the user's mistake, autograd will meet and report it
        raise Untraceable(f"code that cannot be traced ({error})") from error
    formula = lower(record.graph)
    return TracedTerm(
        term,
        formula,
        np.append(term.weight, formula.parameters(record.constants)),
        formula.data(record.constants, points),
        depends_on_values=record.looked or (record.peeked and bool(formula.varying)),
        is_closed=not (record.looked or density.used_points or formula.varying),
    )


def trace_at_zero(
    term: Term, space: Discretisation, batch: Batch, *, with_rates: bool
) -> TracedTerm | None:
    """Return the trace of `term` for a field that is zero on `batch`, or None if that fails.

    It shows what a term reads without any state. With `with_rates`, the field has a ``u.dot``.
    """
    zeros = ZeroValues(space, batch, order=1, with_rates=with_rates)
    try:
        with np.errstate(all="ignore"):
            return trace_term(BatchDensity(term, zeros))
    except (Untraceable, *REJECTED):
        return None


def in_order_of_inputs(fields: Sequence[Array]) -> list[Any]:
    """Return the entries of fields ``(1 + d, A)`` in the order in which a formula takes them.

    That is the order of `BatchDensity.inputs`: for each site its value, and then the gradient of
    each component. A form between two regions has two sites for each factor.
    """
    entries: list[Any] = []
    for field in fields:
        entries.extend(field[0])
        entries.extend(field[1:].T.flat)
    return entries


@lru_cache(1024)
def used_inputs(listing: Listing) -> Array:
    """Return the indices of the inputs that a listing reads, in ascending order."""
    return np.array(sorted(step[1] for step in listing.steps if step[0] == "input"), int)


class TraceCache:
    """The traces that hold for every `u`, and what is built from them, for several assemblies.

    A trace freezes every number that the user's function closes over. So whoever holds a cache must
    `clear` or drop it whenever the user's code may have run, or a coefficient has changed. One
    cache serves either assemblies with a `Rate`, or assemblies without.
    """

    def __init__(self) -> None:
        self._closed: dict[Term, TracedTerm] = {}
        self._by_batch: dict[tuple[Term, Batch], TracedTerm] = {}
        self._built: dict[Hashable, Any] = {}

    def get(self, term: Term, batch: Batch) -> TracedTerm | None:
        """Return a trace of `term` that holds on `batch`, if there is one."""
        return self._closed.get(term) or self._by_batch.get((term, batch))

    def add(self, traced: TracedTerm, batch: Batch) -> None:
        """Store a trace that was made on `batch`, unless it holds for one `u` only."""
        if traced.is_closed:
            self._closed[traced.term] = traced
        elif not traced.depends_on_values:
            self._by_batch[traced.term, batch] = traced

    def built(self, build: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``build(*arguments)``, an object that holds traces, building it only once."""
        key = (build, *arguments)
        if key not in self._built:
            self._built[key] = build(*arguments)
        return self._built[key]

    def holds_everywhere(self, term: Term) -> bool:
        """Tell whether `term` has been traced, and reads nothing that varies with the point."""
        return term in self._closed

    def of_all_batches(self) -> "TraceCache":
        """Return a cache for batches that do not last. It shares the traces that hold on any."""
        other = TraceCache()
        other._closed = self._closed
        return other

    def clear(self, keep: Callable[[Term], bool] = lambda term: False) -> None:
        """Forget everything but the traces of the terms to `keep`."""
        self._closed = {term: each for term, each in self._closed.items() if keep(term)}
        self._by_batch = {key: each for key, each in self._by_batch.items() if keep(key[0])}
        self._built.clear()
