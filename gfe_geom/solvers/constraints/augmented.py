"""The augmented Lagrangian of Hestenes, Powell and Rockafellar, as a `Problem`.

With estimates λᵢ of the multipliers and penalties ρᵢ, each row exerts the force

    λ̂ᵢ = λᵢ − ρᵢ gᵢ(u),    or zero if that is negative and the row is an inequality.

The residual is F − Gᵀλ̂, and the energy gains Σ (λ̂ᵢ² − λᵢ²) / 2ρᵢ. A root at which λ̂ = λ solves the
constrained problem, whatever the penalties. See docs/theory.md#constraints.

The penalty of a row is ρ = κ / |∇g|², in the norm of `Rows.norms`. So the *strength* κ has no
unit: it compares the row's spring with the stiffness of a single node.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gfe_geom.linear.operator import LowRank, NodalSprings, Operator, linear_combination
from gfe_geom.linear.widening import plus_sparse
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.norms import norm
from gfe_geom.solvers.constraints.stack import ByKey, Constraints, Rows
from gfe_geom.solvers.problem import LinearSystem, Point, Problem
from gfe_geom.solvers.scaling import Scaling

# A step may violate a row by this share of the unit of length, or by as much as its gap was. That
# stops the endless step of a body that nothing holds yet.
_DEEPEST = 0.25


class Multipliers(NamedTuple):
    """What one constrained solve hands on to the next.

    Attributes
    ----------
    forces : ByKey
        The λᵢ that are not zero. Each is dE/dc for its row gᵢ = c or gᵢ ≥ c.
    strengths : array, ``(sets,)``
        The κ of each set of constraints.
    """

    forces: ByKey
    strengths: Array


class Springs(NamedTuple):
    """The state of all `rows` at one point. Each array is ``(k,)``.

    Attributes
    ----------
    estimates, forces : arrays
        λ and λ̂.
    roots : array
        √ρ. It is zero for a row that no step changes, and may be for one that exerts no force.
    is_active : mask
        The rows whose spring is attached.
    """

    rows: Rows
    estimates: Array
    forces: Array
    roots: Array
    is_active: Array

    @property
    def violations(self) -> Array:
        """(λ̂ − λ) / ρ, in the unit of each gap. All are zero just at a constrained solution."""
        roots = np.where(self.roots > 0, self.roots, np.inf)
        return np.where(self.is_active, -self.rows.values, -self.estimates / roots / roots)


def _nodal_springs(springs: Springs, is_stiff: Array) -> NodalSprings:
    """Return for multigrid the springs of those rows that hold a single node.

    Each node takes the direction of its nearest such row, whether or not that is active.
    """
    rows = springs.rows
    count, dim = rows.unknowns.free.shape
    matrix = rows.gradients
    chosen = np.flatnonzero(np.diff(matrix.indptr) == dim)
    first = matrix.indptr[chosen]
    nodes = matrix.indices[first] // dim
    gradients = matrix.data[first[:, None] + np.arange(dim)]
    is_nodal = matrix.indices[first + dim - 1] // dim == nodes
    lengths = norm(gradients, axis=1) * is_nodal
    stiffness = np.bincount(nodes, (lengths * (springs.roots * is_stiff)[chosen]) ** 2, count)
    lengths[lengths == 0] = np.inf
    order: Any = slice(None)
    if len(rows.keys) > count:
        order = np.argsort(np.where(is_stiff[chosen], np.inf, -rows.values[chosen] / lengths))
    directions = np.zeros((count, dim))
    directions[nodes[order]] = (gradients / lengths[:, None])[order]
    return NodalSprings(directions, stiffness)


class Augmentation:
    """The terms that `constraints` add to a problem, for fixed `multipliers`.

    It does not depend on that problem, so one may serve several loads, or the stages of a step.

    Parameters
    ----------
    scaling : Scaling
        That of the problem without constraints, with its stiffness, at a nearby point.
    held : ByKey, optional
        If given, the rows with a number here are equalities, and all others are dropped. The terms
        are then smooth.
    may_pull : bool
        Whether the rows that have a multiplier are equalities.
    norms : ByKey, optional
        Those of some rows, in the place of their `Rows.norms`.
    """

    def __init__(
        self,
        constraints: Constraints,
        multipliers: Multipliers,
        scaling: Scaling,
        *,
        held: ByKey | None = None,
        may_pull: bool = False,
        norms: ByKey | None = None,
    ) -> None:
        self.constraints = constraints
        self.unknowns = constraints.unknowns
        self.multipliers = multipliers
        self.scaling = scaling
        self._held = held
        self.may_pull = may_pull
        self._norms = norms or ByKey()
        self._latest: Springs | None = None

    def _norms_of(self, rows: Rows, wanted: Array) -> Array:
        """Return the norms ``(k,)`` of the rows. Each is fixed when it is first `wanted`."""
        norms = self._norms.at(rows.keys)
        is_new = wanted & (norms == 0)
        if self.unknowns.any(is_new):
            norms[is_new] = rows.norms(self.scaling.stiffness)[is_new]
            is_new &= norms > 0
            keys = np.concatenate([self._norms.keys, rows.keys[is_new]])
            order = keys.argsort()
            self._norms = ByKey(keys[order], np.r_[self._norms.values, norms[is_new]][order])
        return norms

    def springs(self, point: Point) -> Springs:
        """Return the forces of all rows at `point`."""
        rows = self.constraints.rows(point)
        if self._latest is not None and self._latest.rows is rows:
            return self._latest
        estimates = self.multipliers.forces.at(rows.keys)
        if self._held is None:
            is_equality = rows.is_equality | (self.may_pull & (estimates != 0))
            wanted = is_equality | (estimates != 0) | (rows.values < 0)
        else:
            is_equality = wanted = self._held.at(rows.keys) != 0
        norms = self._norms_of(rows, wanted)
        wanted = wanted & (norms > 0)
        roots = np.sqrt(self.multipliers.strengths)[rows.sets] / np.where(wanted, norms, np.inf)
        forces = estimates - roots * (roots * rows.values)
        is_active = wanted & (is_equality | (forces > 0))
        self._latest = Springs(rows, estimates * wanted, forces * is_active, roots, is_active)
        return self._latest

    def updated(self, point: Point) -> Multipliers:
        """Return the multipliers λ̂ at `point`, which are better estimates if it is a root."""
        springs = self.springs(point)
        rows, _, forces, _, _ = springs
        is_active = self.stiff_rows(springs)
        if self.may_pull:
            is_active = is_active & (rows.is_equality | (forces > 0))
        return self.multipliers._replace(forces=ByKey(rows.keys[is_active], forces[is_active]))

    def energy(self, point: Point) -> float:
        """Return Σ (λ̂² − λ²) / 2ρ."""
        springs = self.springs(point)
        return springs.rows.dot(springs.violations, springs.forces + springs.estimates) / 2

    def residual(self, point: Point) -> Array:
        """Return −Gᵀλ̂, ``(n, dim)``, as the solver sees a residual."""
        springs = self.springs(point)
        return -springs.rows.force(springs.forces)

    def stiff_rows(self, springs: Springs) -> Array:
        """Return the mask of the active rows, but for those that only rounding has attached.

        Such a row must not hide that the body could buckle away from the obstacle.
        """
        rows = springs.rows
        if self._held is not None:
            return springs.is_active
        least = springs.roots * (springs.roots * rows.rounding(self.scaling))
        is_attached = rows.is_equality | (springs.estimates != 0) | (springs.forces > least)
        return springs.is_active & is_attached

    def added_to(
        self, system: LinearSystem, point: Point, *, prestress: Array | None = None
    ) -> LinearSystem:
        """Return a new system: that of a problem at `point`, plus these terms.

        The Jacobian gains −Σ λ̂ᵢ ∇²gᵢ + Σ ρᵢ ∇gᵢ ∇gᵢᵀ, over the active rows. If a `prestress`
        ``(k,)`` is given, it stands for λ̂ in the first sum, which is the geometric stiffness.
        """
        unknowns = self.unknowns
        springs = self.springs(point)
        rows = springs.rows
        summands = rows.curvatures(-(springs.forces if prestress is None else prestress))
        if not summands:
            sparse = system.jacobian.sparse
            summands = [Operator(sparse.with_data(np.zeros(len(sparse.data))))]
        own = summands[0]
        if len(summands) > 1:
            own = linear_combination([1.0] * len(summands), summands)
        is_stiff = self.stiff_rows(springs)
        local = is_stiff & ~rows.is_global
        scaled = scipy.sparse.diags(springs.roots[local]) @ rows.gradients[local]
        own = own._replace(sparse=plus_sparse(own.sparse, scaled.T @ scaled))
        whole = LinearSystem(self.energy(point), -rows.whole_force(springs.forces), own)
        energy, residual, own = unknowns.restricted_system(point, whole)
        jacobian = linear_combination([1.0, 1.0], [system.jacobian, own])
        columns = [
            rows.force(springs.roots * (rows.keys == key))
            for key in rows.keys[is_stiff & rows.is_global]
        ]
        if columns:
            jacobian = jacobian._replace(applied=(*jacobian.applied, LowRank(columns, unknowns)))
        if local.any() and unknowns.dimension > 1:
            jacobian = jacobian._replace(springs=_nodal_springs(springs, local))
        return LinearSystem(system.energy + energy, system.residual + residual, jacobian)

    def reach(self, point: Point, steps: Array) -> float:
        """Return the share of the solver's `steps` that neither passes a row nor runs far in."""
        rows = self.constraints.rows(point)
        change = rows.change(steps)
        # An equality is violated in whichever direction the step goes.
        signs = np.where(rows.is_equality & (change > 0), -1.0, 1.0)
        slack = _DEEPEST * rows.sensitivities(self.scaling.lengths)
        gaps = signs * rows.values
        room = gaps + np.maximum(slack, 2 * np.abs(gaps))
        is_limited = (room > 0) & (slack > 0)
        excess = self.unknowns.max(-(signs * change)[is_limited] / room[is_limited])
        share = 1 / max(excess, 1.0)
        return share * self.constraints.reach(point, share * steps)


class AugmentedProblem(Problem):
    """The problem `base`, plus the terms of an `augmentation`."""

    def __init__(self, base: Problem, augmentation: Augmentation) -> None:
        self.base = base
        self.augmentation = augmentation
        self.unknowns = base.unknowns

    def energy(self, point: Point) -> float:
        return self.base.energy(point) + self.augmentation.energy(point)

    def residual(self, point: Point) -> Array:
        return self.base.residual(point) + self.augmentation.residual(point)

    def residual_parts(self, point: Point) -> list[Array]:
        return [*self.base.residual_parts(point), self.augmentation.residual(point)]

    def linearise(self, point: Point, surrogates: bool = False) -> LinearSystem:
        return self.augmentation.added_to(self.base.linearise(point, surrogates), point)

    def reach(self, point: Point, steps: Array) -> float:
        return self.augmentation.reach(point, steps)

    def can_reach(self, point: Point, other: Point) -> bool:
        return self.augmentation.constraints.reach(point, self.unknowns.log(point, other)) == 1
