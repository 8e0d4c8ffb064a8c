"""A kinetic energy T = ∫ τ(u, u̇), and the momenta and forces of inertia that it gives the nodes.

At a quadrature point the field is a curve y(t) of packed points, and τ is a Lagrangian for it. A
test function η is a variation of that curve, so by d'Alembert's principle the force of inertia is

    ∫ (dπ/dt − ∂τ/∂y) · η,      with the momentum π = ∂τ/∂ẏ.

This holds the covariant acceleration and the gyroscopic terms of any target and rule, and needs no
more of either than the field at nearby times. See docs/theory.md#inertia.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from gfe_geom.autodiff.outer import opaque
from gfe_geom.autodiff.tape import Tape
from gfe_geom.compiler.derivatives import directional, gradient, jacobian
from gfe_geom.compiler.expressions import TooLarge, at, variables
from gfe_geom.compiler.listing import Listing
from gfe_geom.compiler.lowering import LIMIT
from gfe_geom.compiler.pointwise import Untraceable
from gfe_geom.compiler.program import lanewise
from gfe_geom.compiler.tensors import matmul, transpose
from gfe_geom.forms.arguments.factors import value_and_gradient
from gfe_geom.forms.assembler import finite_sum, over_batches
from gfe_geom.forms.pointwise.density import BatchDensity
from gfe_geom.forms.pointwise.local import Local
from gfe_geom.forms.pointwise.rate import basis_values
from gfe_geom.forms.pointwise.taped import as_field
from gfe_geom.forms.pointwise.term import Term
from gfe_geom.forms.pointwise.traces import TraceCache, TracedTerm, in_order_of_inputs, trace_term
from gfe_geom.geometry.protocols.euclidean import FlatGeometry
from gfe_geom.interpolation.base import Jet, Need
from gfe_geom.linear.matrix import BlockMatrix, add_vectors
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.state import State


class _Derivatives(NamedTuple):
    """τ and its derivatives at the points of a batch, times dx. Lists go by factor."""

    density: Array  # (G, L)
    momenta: list[Array]  # π, (G, A, L)
    forces: list[Array]  # dπ/dt − ∂τ/∂y, (G, 1 + d, A, L); without accelerations, −∂τ/∂y alone


def _density(
    fields: list[Array], rates: list[Array], parameters: Array, data: list[Array], listing: Listing
) -> tuple[list[Array], list[Array], Any]:
    """Return variables for the changes of the `fields` and of ẏ, and τ in terms of them."""
    ys = [variables(field.shape) for field in fields]
    vs = [variables(rate[0].shape) for rate in rates]
    weight, *numbers = parameters
    inputs = in_order_of_inputs([field + y for field, y in zip(fields, ys, strict=True)])
    for rate, v in zip(rates, vs, strict=True):
        inputs.extend(rate[0] + v)
    inputs += numbers
    for array in data:
        inputs.extend(array)
    (density,) = listing(inputs)
    return ys, vs, weight * density


@lanewise("g, g, g, ., g, g -> g, g, g", LIMIT)
def _derivatives_at_point(
    fields: list[Array],
    rates: list[Array],
    accelerations: list[Array],
    parameters: Array,
    data: list[Array],
    dx: Array,
    *,
    listing: Listing,
) -> tuple[Any, ...]:
    """Return the entries of `_Derivatives` at one point. The three lists hold ``(1 + d, A)``."""
    ys, vs, density = _density(fields, rates, parameters, data, listing)
    momenta = [gradient(density, v) for v in vs]
    forces = [-gradient(density, y) for y in ys]
    if accelerations:
        position = np.concatenate([*ys, *vs], axis=None)
        direction = np.concatenate([*rates, *(each[0] for each in accelerations)], axis=None)
        for force, momentum in zip(forces, momenta, strict=True):
            force[0] += directional(momentum, position, direction)
    return at(density) * dx, [at(p) * dx for p in momenta], [at(f) * dx for f in forces]


@lanewise("g, ., g, g -> *g", LIMIT)
def _masses_at_point(
    fields: list[Array], parameters: Array, data: list[Array], dx: Array, *, listing: Listing
) -> list[list[Any]]:
    """Return ∂π/∂ẏ times dx, as blocks ``[a][b]`` of the shape ``(A, A′)``, or None for zero."""
    rest = [np.zeros(field.shape) for field in fields]
    _, vs, density = _density(fields, rest, parameters, data, listing)
    blocks = [[jacobian(gradient(density, row), column) * dx for column in vs] for row in vs]
    return [[block if (block != 0.0).any() else None for block in row] for row in blocks]


@lanewise("gi, g, gj -> bij")
def _cell_masses(row: Array, masses: Array, column: Array) -> Any:
    """Return Σ rowᵀ masses column over a cell, for the basis functions ``(A, n)`` of two nodes."""
    return matmul(transpose(row), matmul(masses, column))


def _taped_derivatives(density: BatchDensity, local: Local, accelerations: list[Array]) -> Any:
    """Return the `_Derivatives` by autograd, for a density that cannot be compiled."""
    dx = density.term.weight * np.asarray(local.batch.dx)
    count = density.field_count
    assert local.rates is not None

    def first_derivatives(inputs: list[Traced]) -> list[Traced]:
        tape = Tape(lambda boxes: [density(boxes)], inputs)
        return [*tape.pull([dx]), tape.outputs[0]]

    def packed(a: int, part: Array | None) -> Array:
        shape = local.jets[a].field.shape
        return as_field(shape, 0, [part, None])[:, 0]

    changes: list[Any] = [None] * len(density.inputs)
    if accelerations:
        # The Hessian of τ is symmetric, so a backward pass gives its product with (ẏ, ÿ).
        tape = Tape(first_derivatives, density.inputs)
        pairs = list(zip(local.geometries, local.rates, strict=True))
        seeds = [part for pair in pairs for part in value_and_gradient(*pair)]
        pairs = list(zip(local.geometries, accelerations, strict=True))
        seeds += [value_and_gradient(*pair)[0] for pair in pairs]
        changes = tape.pull([*seeds, None])
        *parts, value = tape.outputs
    else:
        *parts, value = first_derivatives(density.inputs)
    forces = [-as_field(jet.field.shape, a, parts) for a, jet in enumerate(local.jets)]
    for a, force in enumerate(forces):
        force[:, 0] += packed(a, changes[count + a])
    momenta = [packed(a, part) for a, part in enumerate(parts[count:])]
    return anp.multiply(value, dx), momenta, forces


def _variations(u: State, jets: Sequence[Jet], batch: Batch, steps: Array) -> list[Array]:
    """Return each factor's raw test function with the nodal `steps`, ``(G, 1 + d, A, L)``."""
    pairs = zip(u.space.sites(batch), jets, strict=True)
    return [jet.raw.variation(site.gather(steps)) for site, jet in pairs]


def _as_covectors(momenta: Sequence[Array], like: Sequence[Array]) -> list[Array]:
    """Return `momenta` ``(G, A, L)`` as covectors of the value and the gradient, `like` those."""
    covectors = [np.zeros(array.shape) for array in like]
    for covector, momentum in zip(covectors, momenta, strict=True):
        covector[:, 0] = momentum
    return covectors


class KineticEnergy:
    """A sum of terms whose densities read ``u.dot``. All ranks must call each method together.

    Nodal arrays are ``(nodes, dim)``, in the geometry's frames. `traces` caches the densities.
    """

    def __init__(self, terms: Sequence[Term], traces: TraceCache) -> None:
        self.terms = terms
        self.traces = traces
        self._uncompiled: set[Term] = set()

    def _trace(self, term: Term, local: Local) -> TracedTerm:
        """Return a trace that holds for every state, or raise `Untraceable`."""
        traced = self.traces.get(term, local.batch)
        if traced is None:
            traced = trace_term(BatchDensity(term, local, kinetic=True))
            if traced.depends_on_values:
                raise Untraceable("it looks at the values")
            self.traces.add(traced, local.batch)
        return traced

    def _derivatives(self, term: Term, local: Local, accelerations: list[Array]) -> _Derivatives:
        """Return the derivatives of one term, for the field and the rates of `local`."""
        if term not in self._uncompiled:
            with suppress(Untraceable, TooLarge):
                traced = self._trace(term, local)
                arrays = local.fields(), local.rates, accelerations, traced.parameters, traced.data
                dx = np.asarray(local.batch.dx)
                listing = traced.formula.listing
                return _Derivatives(*_derivatives_at_point(*arrays, dx, listing=listing))
            self._uncompiled.add(term)
        density = BatchDensity(term, local, kinetic=True)
        return _Derivatives(*_taped_derivatives(density, local, accelerations))

    @opaque
    def _tested(
        self, u: State, covectors_of: Callable[[Term, Batch, list[Jet]], list[Array]]
    ) -> Array:
        """Return the integral of the covectors at the points, tested with each basis function."""
        space = u.space
        vector = np.zeros((space.count, space.target.dim))

        def compute(terms: list[Term], batch: Batch) -> list[Array]:
            jets = u.site_jets(batch, Need.TESTS)
            by_factor = zip(*(covectors_of(term, batch, jets) for term in terms), strict=True)
            pairs = zip(jets, by_factor, strict=True)
            cells = [jet.raw.cell_covectors(sum(rest, first)) for jet, (first, *rest) in pairs]
            for array in cells:
                finite_sum(batch, array, "The derivative of the kinetic energy")
            return cells

        def scatter(batch: Batch, cells: list[Array]) -> None:
            for site, array in zip(space.sites(batch), cells, strict=True):
                add_vectors(vector, *site.place, array)

        with space.team.apart():
            over_batches(space, self.terms, compute, scatter)
        return space.team.update(vector)

    @opaque
    def energy(self, u: State, velocity: Array) -> float:
        """Return T at `u` and the nodal `velocity`."""
        energies: list[float] = []

        def compute(terms: list[Term], batch: Batch) -> float:
            jets = u.site_jets(batch, Need.TESTS)
            local = Local(u.space, batch, jets, 1, _variations(u, jets, batch, velocity))
            density: Any = sum(self._derivatives(term, local, []).density for term in terms)
            return finite_sum(batch, batch.counted(density), "The kinetic energy")

        with u.space.team.apart():
            over_batches(u.space, self.terms, compute, lambda _, energy: energies.append(energy))
        return u.space.team.sum(math.fsum(energies))

    @opaque
    def matrix(self, u: State) -> BlockMatrix | None:
        """Return the mass matrix, or None if a density cannot be compiled."""
        space = u.space
        matrix = BlockMatrix(
            space.pattern_for(term.region for term in self.terms), space.target.dim
        )

        def compute(terms: list[Term], batch: Batch) -> list[tuple[int, int, Array]]:
            jets = u.site_jets(batch, Need.TESTS)
            fields = [jet.raw.field for jet in jets]
            local = Local(space, batch, jets, 1, fields)  # a trace holds for any rates
            bases = [basis_values(jet.frame, jet.tests) for jet in local.jets]
            cells = []
            for traced in [self._trace(term, local) for term in terms]:
                arrays = fields, traced.parameters, traced.data, np.asarray(batch.dx)
                for a, row in enumerate(_masses_at_point(*arrays, listing=traced.formula.listing)):
                    cells += [
                        (a, b, _cell_masses(bases[a], block, bases[b], blocks=len(batch.cells)))
                        for b, block in enumerate(row)
                        if block is not None
                    ]
            return cells

        def scatter(batch: Batch, cells: list[tuple[int, int, Array]]) -> None:
            places = [site.place for site in space.sites(batch)]
            for a, b, block in cells:
                matrix.add(places[a], places[b], block)

        is_compiled = False
        with space.team.apart(), suppress(Untraceable, TooLarge):
            if not self._uncompiled:
                over_batches(space, self.terms, compute, scatter)
                is_compiled = True
        if space.team.max(float(not is_compiled)):
            return None
        return space.team.algebra.matrix(matrix) if space.team.is_shared else matrix

    def momentum(self, u: State, velocity: Array) -> Array:
        """Return the nodal momenta ∂T/∂u̇, that is the mass matrix times the nodal `velocity`."""

        def covectors(term: Term, batch: Batch, jets: list[Jet]) -> list[Array]:
            local = Local(u.space, batch, jets, 1, _variations(u, jets, batch, velocity))
            found = self._derivatives(term, local, [])
            return _as_covectors(found.momenta, found.forces)

        return self._tested(u, covectors)

    def chord_momentum(self, u: State, other: State, duration: float) -> Array:
        """Return the nodal momenta at `u` of the free motion that is at `other` after `duration`.

        That is −∂S/∂u for the discrete action S = Δt ∫ (τ(y, Δ) + τ(y′, Δ)) / 2, with the chord
        Δ = (y′ − y) / Δt between the two fields. `duration` may be negative.
        """
        other = other.sharing_centres(u)

        def covectors(term: Term, batch: Batch, jets: list[Jet]) -> list[Array]:
            far_jets = other.site_jets(batch, Need.GRADIENT)
            pairs = zip(jets, far_jets, strict=True)
            chords = [(far.raw.field - near.raw.field) / duration for near, far in pairs]
            here = self._derivatives(term, Local(u.space, batch, jets, 1, chords), [])
            there = self._derivatives(term, Local(u.space, batch, far_jets, 1, chords), [])
            totals = [duration / 2 * force for force in here.forces]
            for total, near, far in zip(totals, here.momenta, there.momenta, strict=True):
                total[:, 0] += (near + far) / 2
            return totals

        return self._tested(u, covectors)

    def force(
        self,
        u: State,
        neighbours: Callable[[], tuple[State, State]],
        lag: float,
        velocity: Array,
        acceleration: Array,
    ) -> Array:
        """Return the force of inertia of a motion through `u`.

        On flat factors, the motion has the nodal `velocity` and `acceleration`. On the others it
        is differenced between its `neighbours`: the states a short `lag` before and after.
        """
        factors = u.space.factors
        is_flat = [isinstance(factor.geometry, FlatGeometry) for factor in factors]
        ends = [] if all(is_flat) else [end.sharing_centres(u) for end in neighbours()]

        def covectors(term: Term, batch: Batch, jets: list[Jet]) -> list[Array]:
            rates = []
            accelerations = []
            for site, jet in zip(u.space.sites(batch), jets, strict=True):
                if is_flat[site.number]:
                    rates.append(jet.variation(site.gather(velocity)))
                    accelerations.append(jet.variation(site.gather(acceleration)))
                    continue
                behind, ahead = (
                    end.jet(site.number, site.batch, Need.GRADIENT).raw.field - jet.raw.field
                    for end in ends
                )
                rates.append((ahead - behind) / (2 * lag))
                accelerations.append((ahead + behind) / lag**2)
            local = Local(u.space, batch, jets, 1, rates)
            return self._derivatives(term, local, accelerations).forces

        return self._tested(u, covectors)
