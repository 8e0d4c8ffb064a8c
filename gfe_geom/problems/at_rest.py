"""An equation in time without its rates, as a static problem for a part of its unknowns."""

import copy

import numpy as np

from gfe_geom.forms.assembler import Assembly, assemble
from gfe_geom.forms.pointwise.rate import GivenRate
from gfe_geom.linear.solver import LinearSolver
from gfe_geom.problems.discrete import FormProblem
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.solvers.eigen.stability import Stability
from gfe_geom.solvers.linearisation import Linearisation
from gfe_geom.spaces.state import State


class AtRest(FormProblem):
    """The problem F(`time`, u, 0) = 0 of an `equation`, for a part of its `unknowns`."""

    def __init__(self, equation: FormEquation, time: float, unknowns: NodalValues) -> None:
        super().__init__(equation.form, unknowns)
        self.equation = equation
        self.time = time
        self.rate = GivenRate(unknowns.space, np.zeros(unknowns.free.shape))

    def assemble(self, point: State, order: int, surrogates: bool = False) -> Assembly:
        self.equation.set_time(self.time)
        return assemble(self.terms, point, order, self.rate, surrogates, self.equation.traces)

    def _with_terms(self, *, are_energies: bool) -> "AtRest":
        other = copy.copy(self)
        other.terms = tuple(term for term in self.terms if term.is_energy == are_energies)
        return other

    def as_energy(self, point: State) -> "AtRest | None":
        """Return the problem of the energy terms, if no other acts on the unknowns near `point`."""
        unknowns = self.unknowns
        others = self._with_terms(are_energies=False)
        if others.terms:
            _, residual, jacobian = others.linearise(point)
            response = jacobian @ (unknowns.probe * unknowns.free)
            if unknowns.any(unknowns.free & ((residual != 0) | (response != 0))):
                return None
        return self._with_terms(are_energies=True)

    def is_unstable(self, root: State, linear: LinearSolver) -> bool | None:
        """Tell whether the Jacobian at a `root` is clearly negative in some direction.

        The result is None where that says nothing: if the Jacobian is unsymmetric, or a flat
        unknown is a multiplier or a potential, along which every root is a saddle.
        """
        unknowns = self.unknowns
        at = Linearisation(unknowns, linear, root, self.linearise(root, linear.needs_surrogate))
        is_concave = (at.jacobian.sparse.diagonal() <= 0) & unknowns.free & ~at.scaling.curved
        if unknowns.any(is_concave) or not at.is_symmetric:
            return None
        stability = Stability(at)
        return not stability.by_factors and stability.is_saddle
