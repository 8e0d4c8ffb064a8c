"""The assembler: from the terms of a form and a state to an energy, a vector and a sparse matrix.

`assemble` gives each term to the first of these that takes it:

1. `actions.py`, if the term is nonlocal.
2. `nonconforming/quadratic.py`, if it is a constant matrix.
3. `nonconforming/nodewise.py`, if it can be evaluated once at each node.
4. The loop over batches of cells. At the points of a batch, the rules give the field and its basis
   functions (a `Jet`), and `pointwise/` gives the form's flux. The chain rule joins the two into
   cell vectors and matrices: see docs/theory.md#assembly-by-the-chain-rule.

Batches may be computed on several threads, but are added in order, so that the result does not
depend on the number of threads. Vectors and matrices are in the orthonormal frames of the nodes.
This is the algebraic weak formulation of O. Sander, *Test function spaces for geometric finite
elements*, arXiv:1607.07479, 2016.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gfe_geom.autodiff.outer import opaque
from gfe_geom.exceptions import NotFiniteError
from gfe_geom.forms.actions import NonlocalEvaluation, NonlocalTerm, add_jacobian, nonlocal_terms
from gfe_geom.forms.nonconforming.nodewise import Nodewise
from gfe_geom.forms.nonconforming.quadratic import Quadratic
from gfe_geom.forms.pointwise.backends import Backends
from gfe_geom.forms.pointwise.contraction import CellMatrices, cell_jacobians, cell_masses
from gfe_geom.forms.pointwise.local import Local
from gfe_geom.forms.pointwise.rate import GivenRate, Rate
from gfe_geom.forms.pointwise.surrogate import cell_surrogates
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import TraceCache
from gfe_geom.linear.matrix import BlockMatrix, Pattern, add_vectors
from gfe_geom.linear.operator import Action
from gfe_geom.linear.widening import on_pattern
from gfe_geom.runtime.aliases import Array, Sparse
from gfe_geom.runtime.team import Team
from gfe_geom.runtime.threads import in_order, serial_blas
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.state import State, naming_cells

T = TypeVar("T")

# Up to this many quadrature points, handing the batches to threads costs more than it saves.
_SERIAL_POINTS = 4096


class Assembly(NamedTuple):
    """The results of `assemble`. Those that were not asked for are empty or None.

    Attributes
    ----------
    energy : float
        The sum of the terms that have an energy.
    vector : array, ``(nodes, dim)``
        The gradient, or the residual of each basis function.
    matrix : BlockMatrix
        The sparse part of the vector's covariant derivative.
    surrogates : list of sparse matrices, or None
        For each factor, a scalar operator that resembles `matrix`, for multigrid.
    uses_rate : bool
        Whether some term depends on ``u.dot``. It is known at order 2 only.
    uncompiled : dict
        The terms that ran on autograd, each with the reason.
    applied : tuple of functions
        The rest of the derivative, which comes from nonlocal terms and can only be applied.
    """

    energy: float
    vector: Array
    matrix: BlockMatrix
    surrogates: list[Sparse] | None
    uses_rate: bool
    uncompiled: dict[Term, str]
    applied: tuple[Action, ...] = ()


@opaque
def assemble(
    terms: Sequence[Term],
    u: State,
    order: int,
    rate: Rate | None = None,
    surrogate: bool = False,
    traces: TraceCache | None = None,
) -> Assembly:
    """Return the sum of the terms at `u`, with its derivatives. All ranks must call it together.

    Parameters
    ----------
    terms : sequence of Term
    u : State
    order : {0, 1, 2}
        0 asks for the energy, 1 also for the vector, and 2 also for the matrix. At order 1, the
        energy of `Quadratic` terms is not guarded against cancellation.
    rate : Rate, optional
        What ``u.dot`` is. The matrix then includes the derivative through ``u.dot``.
    surrogate : bool
        Whether to assemble the `surrogates` too, at order 2.
    traces : TraceCache, optional
        Traces from earlier calls, to which this one adds. Without it, each term is traced anew.
    """
    team = u.space.team
    terms = [term.current() for term in terms]
    traces = TraceCache() if traces is None else traces
    if not team.is_shared:
        return _Assembler(u, order, rate, traces, surrogate=surrogate).assemble(terms)
    refuse_nonlocal(terms, team)
    _locate_regions(terms, u.space)
    with team.apart():
        own = _Assembler(u, order, rate, traces, surrogate=surrogate).assemble(terms)
    # The rows of a rank's own nodes are complete, since it holds all cells round them.
    energy, ranks_with_rate = team.sum(np.array([own.energy, own.uses_rate])).tolist()
    return own._replace(
        energy=energy,
        vector=team.update(own.vector) if order else own.vector,
        matrix=team.algebra.matrix(own.matrix) if order == 2 else own.matrix,
        uses_rate=ranks_with_rate > 0,
    )


@opaque
def assemble_mass(
    terms: Sequence[Term], u: State, velocity: Array, traces: TraceCache | None = None
) -> BlockMatrix:
    """Return the mass matrix ∂F/∂u̇: the derivative of the vector in the nodal velocities.

    It is taken at `u` and `velocity` ``(nodes, dim)``, and need not be symmetric or regular. The
    rows of equations without ``u.dot`` are exactly zero. All ranks must call it together.
    """
    space = u.space
    # Neither an energy nor a nonlocal term can read u.dot.
    residuals = [term for term in terms if not (term.is_energy or isinstance(term, NonlocalTerm))]
    residuals = [term.current() for term in residuals]
    traces = TraceCache() if traces is None else traces
    backends = Backends(u, 2, GivenRate(space, velocity), traces)
    matrix = BlockMatrix(space.pattern_for(term.region for term in residuals), space.target.dim)

    def contract(local: Local) -> CellMatrices:
        masses = cell_masses(local)
        for array in masses.values():
            finite_sum(local.batch, array, "The form's derivative")
        return masses

    def scatter(batch: Batch, masses: CellMatrices) -> None:
        _add_cell_matrices(matrix, _places(space, batch), masses)

    _locate_regions(residuals, space)
    with space.team.apart():
        _loop_over_batches(residuals, backends, contract, scatter)
    return space.team.algebra.matrix(matrix) if space.team.is_shared else matrix


def refuse_nonlocal(terms: Sequence[Term], team: Team) -> None:
    """Raise if there is a nonlocal term, and the space is shared among ranks."""
    if any(isinstance(term, NonlocalTerm) for term in terms):
        team.refuse("A nonlocal term, such as the stray field,", "Run it in one process.")


def _locate_regions(terms: Sequence[Term], space: Discretisation) -> None:
    """Build the terms' quadratures before the ranks work apart, since that may communicate."""
    for term in terms:
        space.quadrature(*term.region)


def _loop_over_batches(
    terms: Sequence[Term],
    backends: Backends,
    contract: Callable[[Local], T],
    scatter: Callable[[Batch, T], None],
) -> None:
    """Evaluate the terms on each batch of their regions, those of one region together.

    `contract` turns the sums at the points into arrays of the cells, on any thread. `scatter` adds
    those to the global arrays, one batch after another.
    """
    for term in terms:
        backends.verify(term)

    def compute(group: list[Term], batch: Batch) -> T:
        return contract(backends.evaluate(group, batch))

    over_batches(backends.u.space, terms, compute, scatter)


def over_batches(
    space: Discretisation,
    terms: Sequence[Term],
    compute: Callable[[list[Term], Batch], T],
    scatter: Callable[[Batch, T], None],
) -> None:
    """Call `compute` with the terms of each region on its batches, and `scatter` in order."""
    by_region: dict[Any, list[Term]] = {}
    for term in terms:
        by_region.setdefault(term.region, []).append(term)
    tasks: list[tuple[list[Term], Batch]] = []
    for region, group in by_region.items():
        tasks += [(group, batch) for batch in space.quadrature(*region)]

    def work(task: tuple[list[Term], Batch]) -> tuple[Batch, T]:
        group, batch = task
        with naming_cells(batch), np.errstate(all="ignore"):
            return batch, compute(group, batch)

    points = sum(math.prod(batch.shape) for _, batch in tasks)
    threaded = space.threaded and points > _SERIAL_POINTS
    with serial_blas() if threaded else nullcontext():
        in_order(tasks, work, lambda result: scatter(*result), threaded)


def finite_sum(batch: Batch, array: Array, what: str) -> float:
    """Return the sum of an array ``(G, ..., L)`` or ``(B, ..., L)``, or raise if it is not finite.

    The error names the first cell at fault, and calls the array `what`.
    """
    total = array.sum()
    if not math.isfinite(total):
        # The product also finds entries that are finite, but large enough to overflow the sum.
        index = np.argwhere(~np.isfinite(array * array.size))[0]
        groups, lanes = batch.shape
        group = index[0] * groups // len(array)
        cell = batch.cell_of(group * lanes + index[-1])
        raise NotFiniteError(
            f"{what} is NaN or infinite in cell {cell}. Look for a division by zero, or a root, "
            "norm or log at or beyond zero."
        )
    return total


def _places(space: Discretisation, batch: Batch) -> list[tuple[Array, int]]:
    """Return for each site the cells' nodes ``(B, m, L)``, and its first unknown in a node."""
    return [site.place for site in space.sites(batch)]


def _add_cell_matrices(
    matrix: BlockMatrix, places: list[tuple[Array, int]], cells: CellMatrices
) -> None:
    """Add the block of each pair of factors to `matrix`, at the `places` of those two."""
    for (a, b), block in cells.items():
        matrix.add(places[a], places[b], block)


class _CellArrays(NamedTuple):
    """One batch's share of an `Assembly`. `vectors` has an entry for each site, or none."""

    energy: float
    vectors: list[Array]  # (B, m, n, L)
    matrices: CellMatrices
    surrogates: CellMatrices  # (B, m, m′, 1, 1, L)
    uses_rate: bool


class _Assembler:
    """The sums of one call of `assemble`, over the cells that this rank holds."""

    def __init__(
        self, u: State, order: int, rate: Rate | None, traces: TraceCache, *, surrogate: bool
    ) -> None:
        space = u.space
        self.u = u
        self.space = space
        self.order = order
        self.rate = rate
        self.traces = traces
        self.backends = Backends(u, order, rate, traces)
        self.energies: list[float] = []
        self.vector = np.zeros((space.count if order else 0, space.target.dim))
        self.matrix: Any = BlockMatrix(space.pattern, space.target.dim) if order == 2 else None
        self.surrogates = [BlockMatrix(space.pattern, 1) for _ in space.factors if surrogate]
        self.uses_rate = False
        self.applied: list[Action] = []

    def assemble(self, terms: Sequence[Term]) -> Assembly:
        """Add all terms, each in the way that suits it, and return the sums."""
        local_terms = tuple(term for term in terms if not isinstance(term, NonlocalTerm))
        remaining = self._start_with_quadratic(local_terms)
        if self.order == 2:
            self._widen(self.space.pattern_for(term.region for term in remaining))
        nodal_vectors = self._nodewise_vectors(local_terms)
        self._integrate([term for term in remaining if term not in nodal_vectors])
        for nonlocal_term in nonlocal_terms(terms):
            self._add_nonlocal(NonlocalEvaluation(nonlocal_term, self.u, self.traces))
        for term in remaining:
            if term in nodal_vectors:
                self.vector += nodal_vectors[term]
        return Assembly(
            math.fsum(self.energies),
            self.vector,
            self.matrix,
            [surrogate.tocsr() for surrogate in self.surrogates] or None,
            self.uses_rate,
            self.backends.uncompiled,
            tuple(self.applied),
        )

    def _start_with_quadratic(self, terms: tuple[Term, ...]) -> Sequence[Term]:
        """Set the sums to those of the `Quadratic` terms, and return the other terms.

        If the energy is not finite, or a value is imprecise, all terms are returned, so that the
        cells can say where.
        """
        quadratic = self.traces.built(Quadratic, terms, self.space)
        masks = (at.imprecise for at in self.u.tangents)
        if not quadratic.terms or any(mask is not None and mask.any() for mask in masks):
            return terms
        for term in quadratic.terms:
            self.backends.verify(term)
        with np.errstate(all="ignore"):
            energy, is_precise, forces = quadratic.evaluate(self.u.points)
        if not math.isfinite(energy):
            return terms
        # The matrix cannot tell ghost cells, whose energy another rank counts, from the others.
        if self.order != 1 and (not is_precise or self.space.team.is_shared):
            pointwise = _Assembler(self.u, 0, None, self.traces, surrogate=False)
            pointwise._integrate(quadratic.terms)
            energy = math.fsum(pointwise.energies)
        self.energies.append(energy)
        if self.order:
            steps = [at.pull(force) for at, force in zip(self.u.tangents, forces, strict=True)]
            self.vector = np.ascontiguousarray(np.hstack(steps) if len(steps) > 1 else steps[0])
        if self.order == 2:
            quadratic.add_hessian(self.matrix, self.u, forces)
        if self.surrogates:
            quadratic.add_surrogates(self.surrogates, self.u)
        return quadratic.others

    def _widen(self, pattern: Pattern) -> None:
        """Move the matrices to `pattern`, which has room for the terms between two regions."""
        if pattern is not self.space.pattern:
            self.matrix, *self.surrogates = (
                on_pattern(each, pattern) if each.data.any() else BlockMatrix(pattern, each.dim)
                for each in (self.matrix, *self.surrogates)
            )

    def _nodewise_vectors(self, terms: tuple[Term, ...]) -> dict[Term, Array]:
        """Return the vector of each term that `Nodewise` takes.

        It gives no matrix. And only a run in time asks for enough vectors to repay its setup.
        """
        if self.rate is None or self.order != 1:
            return {}
        nodewise = self.traces.built(Nodewise, terms, self.space)
        if not nodewise.terms:
            return {}
        for term in nodewise.terms:
            self.backends.verify(term)
        return nodewise.vectors(self.u, self.rate.velocity)

    def _add_nonlocal(self, evaluation: NonlocalEvaluation) -> None:
        """Add a nonlocal term. Of its Jacobian, only the diagonal blocks enter the matrix."""
        self.energies.append(evaluation.energy())
        if self.order:
            self.vector += evaluation.vector()
        if self.order == 2:
            self.applied.append(add_jacobian(evaluation, self.matrix, self.surrogates))

    def _integrate(self, terms: Sequence[Term]) -> None:
        """Add the terms by quadrature, cell by cell."""
        if terms:
            _loop_over_batches(terms, self.backends, self._contract, self._scatter)

    def _contract(self, local: Local) -> _CellArrays:
        """Return the arrays of a batch's cells, from the sums at its points."""
        batch = local.batch
        energy = finite_sum(batch, batch.counted(local.density), "The form")
        vectors = [jet.cell_forces(flux) for jet, flux in zip(local.jets, local.flux, strict=False)]
        matrices = cell_jacobians(local, self.rate) if self.order == 2 else {}
        for array in (*vectors, *matrices.values()):
            finite_sum(batch, array, "The form's derivative")
        shift = self.rate.shift if self.rate else 0.0
        surrogates = cell_surrogates(local, shift) if self.surrogates else {}
        return _CellArrays(energy, vectors, matrices, surrogates, bool(local.by_rate))

    def _scatter(self, batch: Batch, cells: _CellArrays) -> None:
        """Add the arrays of a batch's cells to the sums."""
        places = _places(self.space, batch)
        self.energies.append(cells.energy)
        self.uses_rate |= cells.uses_rate
        for place, vectors in zip(places, cells.vectors, strict=False):
            add_vectors(self.vector, *place, vectors)
        _add_cell_matrices(self.matrix, places, cells.matrices)
        for (a, b), matrices in cells.surrogates.items():
            surrogate = self.surrogates[a % len(self.space.factors)]  # both ends share it
            surrogate.add((places[a][0], 0), (places[b][0], 0), matrices)
