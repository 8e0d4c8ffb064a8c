"""Quadratic energies on the nonconforming rule, as constant sparse matrices.

The field is linear in the packed nodal values x. So a density of degree two integrates to
c + b·x + ½ xᵀ M x, as in linear finite elements, and its gradient is one sparse product.

A `Quadratic` traces its terms anew when it is made, so that it sees a change of anything that they
close over. M is assembled anew only if a number in it has changed: see `cached.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.pointwise import Untraceable
from gfe_geom.exceptions import REJECTED
from gfe_geom.forms.nonconforming.cached import QuadraticIntegral
from gfe_geom.forms.nonconforming.polynomial import Polynomial, as_polynomial
from gfe_geom.forms.pointwise.density import BatchDensity
from gfe_geom.forms.pointwise.local import ZeroValues
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import TracedTerm, trace_term
from gfe_geom.interpolation.lagrange import LagrangeRule
from gfe_geom.linear.couplings import Coupling
from gfe_geom.linear.matrix import BlockMatrix
from gfe_geom.runtime.aliases import Array
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.state import State

# An energy below this fraction of the sizes of its summands has lost three digits by cancellation.
_CANCELLATION = 1e-3
# A few nodes suffice for the packed length of a frame vector, which only scales a preconditioner.
_SAMPLED_FRAMES = 64
# The terms that were found not to be quadratic on a space, so that they are not traced again.
_NOT_QUADRATIC: WeakKeyDictionary[Discretisation, WeakSet[Term]] = WeakKeyDictionary()


class QuadraticValue(NamedTuple):
    """A `Quadratic` at some nodal values x."""

    energy: float  # NaN if a summand is not finite
    is_precise: bool  # whether the energy has escaped cancellation
    forces: list[Array]  # M x + b of each factor, (nodes, A)


class _Block(NamedTuple):
    """A summand of M: `weight` times a `coupling` between two factors, given by their indices."""

    weight: float
    row: int
    column: int
    coupling: Coupling


class _AffinePart(NamedTuple):
    """A summand of c + b·x: `weight` times a `constant` and a vector, or None, for each factor."""

    weight: float
    constant: float
    vectors: list[Array | None]


def _trace(term: Term, space: Discretisation, batch: Batch) -> tuple[TracedTerm, Polynomial]:
    """Return a term's trace on a batch, and its polynomial. Raise `Untraceable` if it has none."""
    traced = trace_term(BatchDensity(term, ZeroValues(space, batch, order=0, with_rates=False)))
    sizes = tuple(factor.geometry.size for factor in space.factors)
    constants = len(traced.parameters) - 1 + sum(array.shape[1] for array in traced.data)
    polynomial = as_polynomial(traced.formula.listing, sizes, space.grid.coordinates, constants)
    if polynomial is None or traced.depends_on_values:
        raise Untraceable("a term that need not be quadratic")
    return traced, polynomial


def _integrals(term: Term, space: Discretisation) -> list[QuadraticIntegral]:
    """Return an integral for each formula that a term has on some of its batches.

    Raise `Untraceable` unless all are quadratic.
    """
    batches = space.quadrature(*term.region)
    if not batches:
        return []
    traced, polynomial = _trace(term, space, batches[0].first_block())
    if traced.is_closed:
        return [QuadraticIntegral(space, polynomial, None, [traced])]
    groups: dict[Listing, tuple[Polynomial, dict[int, TracedTerm]]] = {}
    for index, batch in enumerate(batches):
        traced, polynomial = _trace(term, space, batch)
        _, by_batch = groups.setdefault(traced.formula.listing, (polynomial, {}))
        by_batch[index] = traced
    return [
        QuadraticIntegral(space, polynomial, tuple(by_batch), list(by_batch.values()))
        for polynomial, by_batch in groups.values()
    ]


def _suits(space: Discretisation) -> bool:
    """Return whether some factor is nonconforming, and all are linear in their nodal values."""
    is_asked = any(factor.interpolation == "nonconforming" for factor in space.factors)
    return is_asked and all(isinstance(factor.rule, LagrangeRule) for factor in space.factors)


class Quadratic:
    """The sum c + b·x + ½ xᵀ M x of the quadratic energies among some terms.

    It holds the numbers that the terms had when it was made.

    Attributes
    ----------
    terms : list of Term
        The terms that it is the sum of.
    others : list of Term
        The rest: residuals, energies of higher degree, and all terms on a conforming rule.
    """

    def __init__(self, terms: Sequence[Term], space: Discretisation) -> None:
        self.space = space
        self.terms: list[Term] = []
        self.others: list[Term] = []
        self._integrals: list[tuple[float, QuadraticIntegral]] = []  # each after its term's weight
        self._blocks: list[_Block] = []
        self._affine: list[_AffinePart] = []
        suits = _suits(space)
        with np.errstate(all="ignore"):
            for term in terms:
                if suits and term.is_local and term.is_energy and self._take(term):
                    self.terms.append(term)
                else:
                    self.others.append(term)
            for weight, integral in self._integrals:
                self._blocks += [_Block(weight, *each) for each in integral.couplings()]
            for weight, integral in self._integrals:
                self._affine.append(_AffinePart(weight, *integral.affine_part()))

    def _take(self, term: Term) -> bool:
        """Trace an energy, store its integrals if it is quadratic, and return whether it is."""
        not_quadratic = _NOT_QUADRATIC.setdefault(self.space, WeakSet())
        if term in not_quadratic:
            return False
        try:
            integrals = _integrals(term, self.space)
        except (Untraceable, *REJECTED):
            not_quadratic.add(term)
            return False
        self._integrals += [(term.weight, integral) for integral in integrals]
        return True

    def evaluate(self, points: Sequence[Array]) -> QuadraticValue:
        """Return the energy and its gradient at the packed values ``(nodes, A)`` of each factor."""
        forces = [np.zeros(x.shape) for x in points]
        summands: list[float] = []
        for weight, a, b, coupling in self._blocks:
            summands += (coupling.apply(weight, points[a], points[b], forces[a]) / 2).tolist()
        for weight, constant, vectors in self._affine:
            summands.append(weight * constant)
            for force, vector, x in zip(forces, vectors, points, strict=True):
                if vector is not None:
                    force += weight * vector
                    summands.append(weight * float((vector * x).sum()))
        size = sum(map(abs, summands))
        energy = math.fsum(summands) if math.isfinite(size) else math.nan
        return QuadraticValue(energy, abs(energy) >= _CANCELLATION * size, forces)

    def add_hessian(self, matrix: BlockMatrix, u: State, forces: list[Array]) -> None:
        """Add the Riemannian Hessian at `u` to `matrix`, given the `forces` of `evaluate`.

        It is T M Tᵀ in the nodal frames T, plus at each node the product of its force with the
        acceleration of its geodesics (the Weingarten term).
        """
        frames = [np.require(at.frames, requirements=["C", "W"]) for at in u.tangents]
        offsets = [factor.steps.start for factor in self.space.factors]
        for weight, a, b, coupling in self._blocks:
            coupling.add_to(matrix, weight, (frames[a], offsets[a]), (frames[b], offsets[b]))
        # To `BlockMatrix.add`, each node is a cell of one node, in a lane of its own.
        nodes = np.arange(self.space.count, dtype=np.int32)[None, None]
        for at, force, offset in zip(u.tangents, forces, offsets, strict=True):
            if not at.straight:
                curvature = np.einsum("kA,kAab->abk", force, at.accelerations)
                cells = np.array(curvature[None, None, None], order="C")
                matrix.add((nodes, offset), (nodes, offset), cells)

    def add_surrogates(self, surrogates: list[BlockMatrix], u: State) -> None:
        """Add to the scalar surrogate of each factor: see `pointwise/surrogate.py`."""
        squared_lengths = [
            (at.frames[:_SAMPLED_FRAMES] ** 2).sum(axis=2).mean() for at in u.tangents
        ]
        for weight, integral in self._integrals:
            for surrogate, squared_length, entries in zip(
                surrogates, squared_lengths, integral.surrogates(), strict=True
            ):
                surrogate.data += abs(weight) * squared_length * entries
