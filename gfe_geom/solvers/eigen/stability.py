"""The static stability of a solution, from the eigenvalues of its Jacobian.

Both load steppers take their verdicts from the class here. It offers three tests, at rising cost:
the signs that a factorisation has at hand, a search for negative curvature, and the eigenvalues
nearest to zero with a count of the negative ones by Sylvester's law of inertia.

See docs/theory.md#paths-by-arc-length.
"""

from typing import NamedTuple

import numpy as np

from gfe_geom.linear.operator import Operator, with_low_rank_parts
from gfe_geom.linear.saddle import factorisation_of
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.solvers.eigen.coordinates import ScaledCoordinates
from gfe_geom.solvers.eigen.driver import DENSE_FOR_NEAREST, EigenProblem, eigenpairs
from gfe_geom.solvers.eigen.lobpcg import Eigenpairs, Tolerance
from gfe_geom.solvers.eigen.negative_curvature import negative_mode
from gfe_geom.solvers.linearisation import BreakdownError, Linearisation
from gfe_geom.solvers.reduced import Reduction

# Shifts and eigenvalues are relative to the diagonal of the Jacobian.
SLENDER_SHIFT = 2e-15  # for factors that still see the soft modes of a very slender body
EIGENVALUE_ROUNDING = 2e-16  # rounding the Jacobian moves an eigenvalue by less
_LARGEST_MARGIN = 1e-10  # the eigenvalue of a symmetry is smaller
_RELATIVE_MARGIN = 1e-7  # and smaller than this share of the eigenvalues next to it
_PRECONDITIONER_SHIFTS = 1e-8, 1e-6  # make a sparse part definite whose zero modes rounding blurs

_WANTED = 4  # eigenvalues: enough for a double bifurcation beside a symmetry
_MOST_WANTED = 40
_NEARLY_REAL = 0.1  # an imaginary part below this share may come from the rough iteration alone

_NEAREST_TOLERANCE = Tolerance(0.01)
_MOST_NEAREST_ITERATIONS = 15
_SOLVE_RTOL = 1e-7  # of GMRES within subspace iteration
_LOWEST_TOLERANCE = Tolerance(1e-9)
_MOST_LOWEST_ITERATIONS = 500


class _Spectrum(NamedTuple):
    values: Array
    is_real: Array
    modes: Array


class Stability:
    """The stability of the point of `at`, by the eigenvalues μ of J φ = μ D φ.

    D is the diagonal matrix of `weights`, ``(n, dim)``, which by default is the stiffness of `at`.
    Only `by_factors` and `is_saddle` work across ranks.

    If some unknowns are maximised, J is the Schur complement of the others. In the `modes`, the
    maximised unknowns follow those.
    """

    def __init__(self, at: Linearisation, weights: Array | None = None) -> None:
        self.at = at
        self.weights = at.stiffness if weights is None else weights
        self._reduction = None if at.unknowns.maximised is None else Reduction(at)
        self._free = at.unknowns.free if self._reduction is None else self._reduction.unknowns.free

    @property
    def _jacobian(self) -> Operator:
        if self._reduction is None:
            return self.at.jacobian
        return self._reduction.elimination.schur_complement

    @property
    def by_factors(self) -> bool | None:
        """Whether J is definite or, if unsymmetric, has a positive determinant.

        This costs nothing, but is None unless J has been factorised as a whole.
        """
        factors = self.at.factorisation
        return factors.is_positive() if self.at.is_factorised and factors is not None else None

    @property
    def is_saddle(self) -> bool:
        """Whether iterations find a direction in which the symmetric J is clearly negative."""
        if self._reduction is None:
            at = self.at.with_definite_inverse()
        else:
            at = self._reduction.linearisation(definite=True)
        mode = negative_mode(at)
        if mode is None:
            return False
        dot = at.unknowns.dot
        return dot(mode, at.jacobian @ mode) < -_LARGEST_MARGIN * dot(mode, self.weights * mode)

    @property
    def values(self) -> Array:
        """A few μ near zero, ``(k,)``, in ascending order.

        A complex one is given as its modulus, which is negative if it lies within 45° of the
        negative axis.
        """
        return self._spectrum.values

    @property
    def is_real(self) -> Array:
        """Which of `values` stand for real eigenvalues, ``(k,)``."""
        return self._spectrum.is_real

    @property
    def modes(self) -> Array:
        """The real parts of the φ of `values`, ``(k, n, dim)``, with φ · D φ = 1."""
        return self._spectrum.modes

    @cached_property
    def margin(self) -> float:
        """The size below which a μ may be the zero that a symmetry gives."""
        typical = np.sort(np.abs(self.values))[:_WANTED][-1]
        least = 2 * self.at.linear.least_shift
        return float(np.clip(_RELATIVE_MARGIN * typical, least, _LARGEST_MARGIN))

    @property
    def is_slender(self) -> bool:
        """Whether true stiffnesses are so small that they come near to the `margin`."""
        return self.margin <= 2 * SLENDER_SHIFT

    @property
    def neutral(self) -> Array:
        """Which of `values` are zero within the `margin`, ``(k,)``."""
        return np.abs(self.values) <= self.margin

    @property
    def known_negative(self) -> int:
        """How many of `values` are negative beyond the `margin`."""
        return int(np.sum(self.values < -self.margin))

    @cached_property
    def index(self) -> int:
        """The Morse index: how many of all eigenvalues are negative beyond the `margin`."""
        at = self.at
        factors = at.factorisation
        if self._coordinates.size <= DENSE_FOR_NEAREST or not at.is_factorised or factors is None:
            return self.known_negative
        if factors.is_definite:
            return 0
        if at.is_symmetric:
            counter = factorisation_of(at.jacobian.sparse, self._free, self.weights)
            return counter.negative_eigenvalues(self.margin, indefinite=True)
        # Of the eigenvalues far from zero, the determinant tells only the parity.
        is_odd = factors.determinant_sign() < 0
        misses_one = is_odd != self.known_negative % 2 and not self.neutral.any()
        return self.known_negative + int(misses_one)

    @cached_property
    def _coordinates(self) -> ScaledCoordinates:
        return ScaledCoordinates(self._free, self.weights)

    @cached_property
    def _spectrum(self) -> _Spectrum:
        values, vectors, _ = self._enough_eigenpairs()
        moduli = np.abs(values)
        signed = np.where(values.real < -np.abs(values.imag), -moduli, moduli)
        is_real = np.abs(values.imag) <= _NEARLY_REAL * moduli
        order = np.argsort(signed, kind="stable")
        modes = [self._coordinates.steps(x / np.linalg.norm(x)) for x in vectors[order]]
        if self._reduction is not None:
            modes = list(map(self._reduction.elimination.completed, modes))
        return _Spectrum(signed[order], is_real[order], np.array(modes))

    def _enough_eigenpairs(self) -> Eigenpairs:
        """Return a few eigenpairs, and more until most are positive, unless inertia counts them."""
        at = self.at
        size = self._coordinates.size
        if size <= DENSE_FOR_NEAREST or (at.is_symmetric and at.is_factorised):
            return self._nearest(_WANTED)
        count = _WANTED
        while True:
            found = self._lowest(count) if at.is_symmetric else self._nearest(count)
            mostly_positive = 2 * np.sum(found.values.real < 0) < len(found.values)
            if mostly_positive or 2 * count > min(_MOST_WANTED, size / 3):
                return found
            count *= 2

    def _nearest(self, count: int) -> Eigenpairs:
        """Return the eigenpairs nearest to zero, by solves with J."""
        at = self.at
        coordinates = self._coordinates
        inverse = at.inverse if at.exact else lambda force: at.solve(force, _SOLVE_RTOL)
        problem = EigenProblem(
            coordinates,
            coordinates.operator(self._jacobian),
            coordinates.inverse(inverse),
            kind="symmetric" if at.is_symmetric else "general",
        )
        found = eigenpairs(
            problem,
            count,
            "nearest",
            tolerance=_NEAREST_TOLERANCE,
            max_iterations=_MOST_NEAREST_ITERATIONS,
        )
        if coordinates.size <= DENSE_FOR_NEAREST or not at.exact:
            return found
        # The factors are those of J plus a small shift. In a slender body it is not small beside
        # these eigenvalues, so take it out again, to first order.
        shifts = coordinates.gather(at.shift * at.stiffness / self.weights)
        return found._replace(values=found.values - found.vectors**2 @ shifts)

    def _lowest(self, count: int) -> Eigenpairs:
        """Return the lowest eigenpairs of a symmetric J that has not been factorised as a whole."""
        at = self.at
        coordinates = self._coordinates
        factors = factorisation_of(at.jacobian.sparse, self._free, self.weights)
        small_shift, larger_shift = _PRECONDITIONER_SHIFTS
        if not factors.try_definite(small_shift):
            factors.definite(larger_shift)
        # The spring that holds an integral constraint is far too stiff to leave to the iteration.
        preconditioner = coordinates.inverse(with_low_rank_parts(factors, at.jacobian))
        hessian = coordinates.operator(self._jacobian)
        found = eigenpairs(
            EigenProblem(coordinates, hessian, preconditioner),
            count,
            "lowest",
            tolerance=_LOWEST_TOLERANCE,
            max_iterations=_MOST_LOWEST_ITERATIONS,
        )
        if not found.converged:
            raise BreakdownError("the eigenvalues that decide stability do not converge")
        return found
