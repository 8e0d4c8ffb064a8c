"""The soft modes of a Jacobian: those whose stiffness is comparable to the shift of its factors.

The factors are those of J + σ D, with the diagonal D of `nodal_stiffness` and a tiny shift σ. The
shift keeps a step from running off along the zero mode of a symmetry. But it also shortens the step
along any mode J φ = λ D φ, by the factor λ / (λ + σ). In a very slender body, or where stiffnesses
differ by many orders, a true mode may have λ < σ, and the step then understates the error at will.

The filter T = σ (J + σ D)⁻¹ D has the eigenvalues σ / (λ + σ), so it keeps just those modes.
Whether one is a symmetry is told by the force on it, which on a symmetry is a rounding error: see
`rounding.py`.

See docs/theory.md#the-stopping-rule.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.linear.direct import LEAST_SHIFT
from gfe_geom.linear.operator import Action
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.solvers.problem import Problem
from gfe_geom.solvers.rounding import clear_signal, rounding_sample

EPSILON = float(np.finfo(float).eps)  # also the least shift that changes a diagonal of ones
RESOLVED_STIFFNESS = 2 * EPSILON  # the least λ that rounding the entries of J cannot cause
SYMMETRY_STIFFNESS = 20 * EPSILON  # the largest λ that rounding gives the mode of a symmetry
CLEAR_CURVATURE = 1e3 * LEAST_SHIFT  # the least |λ| whose sign no rounding explains

ILL_CONDITIONED = (
    "the problem is too ill-conditioned for double precision. Bring its stiffnesses closer "
    "together: lower a penalty, or the stiffness of a rod or shell against stretch and shear. Or "
    "use fewer cells"
)

_SOFT = 0.1  # the share of a step that the shift may take before it is lowered
# A mode is soft if the usual shift takes more of its step. A lower shift leaves it as soft as it
# was, and its stiffness as doubtful.
_SOFT_STIFFNESS = LEAST_SHIFT / _SOFT
_SHIFT_SHARE = 0.01  # of a soft mode's stiffness: the shift with which Newton's method is fast
_ROUGHLY_RESOLVED = 10 * EPSILON  # below it, rounding J makes Newton's method slow
_WEAK_SIGNAL = 30  # one sample over many modes is seldom smaller than another by this factor
_DEFLATIONS = 4  # each leaves about a thousandth of the mode of a symmetry
_MOST_SYMMETRIES = 30  # the six of a free body seldom give a higher estimate


class SoftPart(NamedTuple):
    """The part `step`, ``(n, dim)``, of a Newton step that lies in the soft modes.

    `stiffness` is their typical λ, and `shift` is σ.
    """

    step: Array
    stiffness: float
    shift: float

    @property
    def is_resolved(self) -> bool:
        """Whether rounding leaves any digit of the `stiffness`."""
        return abs(self.stiffness) > RESOLVED_STIFFNESS

    @property
    def is_certain(self) -> bool:
        """Whether `stiffness` also exceeds what the rounding errors of a stress may add to J."""
        return abs(self.stiffness) > LEAST_SHIFT

    @property
    def shortening(self) -> float:
        """The factor by which the true step is longer. It is infinite unless `is_resolved`."""
        return abs(1 + self.shift / self.stiffness) if self.is_resolved else math.inf


class SoftModes:
    """The filter T at the linearisation `at`. `solve` applies (J + `shift` D)⁻¹."""

    def __init__(self, at: Linearisation, solve: Action, shift: float) -> None:
        self.at = at
        self.solve = solve
        self.shift = shift

    def _length(self, step: Array) -> float:
        return self.at.unknowns.norm(step * self.at.root_stiffness)

    def _filtered(self, step: Array) -> Array:
        return self.solve(self.at.stiffness * step) * self.shift

    def part_of(self, step: Array) -> SoftPart | None:
        """Return the soft part of `step`, or None if J has no soft mode that the step touches.

        The first pass of the filter removes the stiffer modes, however much larger their share is.
        What the second does to the rest gives its stiffness.
        """
        once = self._filtered(step)
        twice = self._filtered(once)
        if not self._length(twice) > 0:
            return None
        share = self._length(twice) / self._length(once)
        softest = SoftPart(twice / share**2, self.shift * (1 / share - 1), self.shift)
        return softest if softest.stiffness < _SOFT_STIFFNESS else None

    def without_soft_part(self, step: Array) -> Array:
        """Return `step` less its share of the modes that are much softer than the shift."""
        for _ in range(_DEFLATIONS):
            step = step - self._filtered(step)
        return step

    @cached_property
    def random_part(self) -> SoftPart | None:
        """The soft part of a random step, in which each mode has a coefficient of variance one."""
        unknowns = self.at.unknowns
        return self.part_of(3**0.5 * unknowns.team.random(unknowns.free) / self.at.root_stiffness)

    @property
    def are_graded(self) -> bool:
        """Whether some soft modes have a stiffness, as the higher ones of a slender body do."""
        soft = self.random_part
        return soft is not None and abs(soft.stiffness) > 2 * RESOLVED_STIFFNESS

    @property
    def are_many(self) -> bool:
        """Whether there are more soft modes than symmetries explain, by Hutchinson's estimate."""
        soft = self.random_part
        return soft is not None and self._length(soft.step) ** 2 > _MOST_SYMMETRIES

    def is_driven(self, soft: SoftPart, noise: Array) -> bool:
        """Tell whether a true force causes `soft`, given a sample of rounding errors."""
        response = self._filtered(self._filtered(self.solve(noise)))
        share = self.shift / (self.shift + soft.stiffness)
        signal = self._length(soft.step) * share**2
        sample = self._length(response)
        if signal > clear_signal(self.at) * sample:
            return True
        # A weaker one may be a symmetry's systematic error, but is a true force in a slender body.
        return signal > _WEAK_SIGNAL * sample and (self.are_graded or self.are_many)


def inverse_iteration(at: Linearisation, solve: Action, steps: int) -> Iterator[float]:
    """Yield an estimate of the least |λ + σ| after each of so many `steps` of inverse iteration.

    `solve` applies (J + σ D)⁻¹ at `at`. The start is a random force, which is the same in each run.
    It has about 1 / √N of each of the N modes, so the first estimate may be too high by √N.
    """
    force = at.unknowns.team.random(at.unknowns.free) * at.root_stiffness
    length = at.residual_norm(force)
    for _ in range(steps):
        force = at.stiffness * solve(force / length)
        length = at.residual_norm(force)
        if length == 0:  # no unknown is free, so take the λ of the diagonal alone
            yield 1.0
            return
        yield 1 / length


def least_stiffness(at: Linearisation) -> float:
    """Return a rough estimate of the least |λ| at `at`, be it soft or not, from two solves."""
    *_, shifted = inverse_iteration(at, at.inverse, steps=2)
    return 1.0 if math.isnan(shifted) else abs(shifted - at.shift)


def is_held_by_shift(at: Linearisation) -> bool:
    """Tell, without a solve, whether the shift of exact factors takes much of the step's energy."""
    if not at.exact:
        return False
    dot = at.unknowns.dot
    scaled = at.step / (at.unknowns.max(np.abs(at.step)) or 1.0)
    return at.shift * dot(scaled, at.stiffness * at.step) > _SOFT * abs(dot(scaled, at.residual))


def lower_shift_for_soft_modes(problem: Problem, at: Linearisation) -> bool:
    """Factorise J anew with a lower shift, if the shift shortens a step that a true force causes.

    The linear solver keeps the lower shift for later matrices. Returns whether no shift is low
    enough, because the mode's stiffness is near the rounding of J or below.
    """
    while at.shift <= LEAST_SHIFT and is_held_by_shift(at):
        modes = SoftModes(at, at.inverse, at.shift)
        soft = modes.part_of(at.step)
        try:
            noise = rounding_sample(problem, at)
        except REJECTED:
            return False
        if soft is None or not modes.is_driven(soft, noise):
            return False
        shift = max(_SHIFT_SHARE * abs(soft.stiffness), EPSILON)
        if not (soft.is_resolved and shift < at.linear.least_shift):
            return abs(soft.stiffness) < _ROUGHLY_RESOLVED
        at.linear.least_shift = shift
        at.refactorise()
    return False
