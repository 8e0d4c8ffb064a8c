"""A residual and a kinetic energy on a space, as the `SecondOrderEquation` that a scheme sees."""

from collections import deque

import numpy as np

from gfe_geom.forms.assembler import Assembly, assemble
from gfe_geom.forms.form import Residual, terms_of
from gfe_geom.forms.kinetic import KineticEnergy
from gfe_geom.forms.mass import kinetic_term
from gfe_geom.forms.pointwise.rate import GivenRate
from gfe_geom.linear.operator import Operator
from gfe_geom.problems.equation import FormEquation
from gfe_geom.problems.nodal import NodalValues
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.problem import LinearSystem
from gfe_geom.solvers.time.equation import Motion
from gfe_geom.solvers.time.second_order import Parabola, SecondOrderEquation
from gfe_geom.spaces.state import State

_CACHING_STATES = 4  # the latest, which keep their jets: a step visits no more by turns
_MASS_ROUNDING = 1e-9  # of a node's largest mass: a negative one below this counts as zero
_TIME_STEP = 1e-7  # of the run's duration, for the derivative of a mass that depends on time


class FormDynamics(FormEquation, SecondOrderEquation):
    """The equation of a `residual`, with the inertia of a `mass` from `read_mass`.

    `duration` is that of the run.
    """

    def __init__(
        self, residual: Residual, mass: Residual, unknowns: NodalValues, duration: float
    ) -> None:
        super().__init__(residual, unknowns)
        self._mass = FormEquation(mass, unknowns)  # for its time and its traces
        kinetic_terms = []
        for term in terms_of(self._mass.form):
            kinetic = kinetic_term(term)
            if kinetic is None:
                raise ValueError(
                    f"The {term.name} in mass= is no kinetic energy. evolve takes an Energy that "
                    "is quadratic in u.dot, like w.inner(u.dot, u.dot) / 2, or a model's inertia."
                )
            unknowns.space.quadrature(*term.region)  # which may communicate
            kinetic_terms.append(kinetic)
        self._kinetic = KineticEnergy(kinetic_terms, self._mass.traces)
        self._has_potential = all(term.is_energy for term in terms_of(self.form))
        self._has_friction = False
        self._duration = duration
        self._caching: deque[State] = deque()

    @property
    def depends_on_time(self) -> bool:
        return super().depends_on_time or self._mass.reads_time

    @property
    def has_potential(self) -> bool:
        return self._has_potential

    @property
    def has_friction(self) -> bool:
        return self._has_friction

    def check_mass(self, time: float, point: State) -> None:
        """Raise if a node has a negative mass, or none has any."""
        blocks = self.inertia(time, point, surrogates=False).sparse.diagonal_blocks()
        masses = np.linalg.eigvalsh(blocks + blocks.mT)
        if not self.unknowns.any(masses != 0):
            raise ValueError("The kinetic energy in mass= is zero for every motion. Leave it out.")
        is_negative = masses[:, 0] < -_MASS_ROUNDING * np.abs(masses).max(axis=1)
        team = self.unknowns.team
        with team.apart():
            for node in np.flatnonzero(is_negative[team.own])[:1]:
                raise ValueError(
                    f"The kinetic energy in mass= is negative for a motion of {self.place(node)}. "
                    "Check its signs."
                )

    def place(self, node: int) -> str:
        """Return the number and the position of this `node`, for a message."""
        space = self.unknowns.space
        return f"node {space.number(node)}, at {space.nodes[:, node].tolist()}"

    def look_for_changes(self) -> bool:
        answers = super().look_for_changes(), self._mass.look_for_changes()
        return any(answers)

    def accept_changes(self) -> None:
        super().accept_changes()
        self._mass.accept_changes()

    def _visit(self, point: State) -> State:
        """Return `point`, which caches its jets until a few other states have been visited."""
        if point not in self._caching:
            point.cache_jets(True)
            if len(self._caching) == _CACHING_STATES:
                self._caching.popleft().cache_jets(False)
            self._caching.append(point)
        return point

    def _assemble(
        self, at: Motion, order: int, shift: float = 0.0, surrogates: bool = False
    ) -> Assembly:
        """Return the derivatives of F up to `order`, in the geometry's frames."""
        self.set_time(at.time)
        rate = None
        if not self._has_potential:
            velocity = self.unknowns.unrotated(at.point, at.velocity)
            rate = GivenRate(self.unknowns.space, velocity, shift)
        point = self._visit(at.point)
        assembly = assemble(terms_of(self.form), point, order, rate, surrogates, self.traces)
        self._has_friction |= assembly.uses_rate
        return assembly

    def _in_frames(self, point: State, assembly: Assembly) -> LinearSystem:
        jacobian = Operator(assembly.matrix, assembly.applied, assembly.surrogates)
        whole = LinearSystem(assembly.energy, assembly.vector, jacobian)
        return self.unknowns.restricted_system(point, whole)

    def residual(self, at: Motion) -> Array:
        force = self.unknowns.restricted(at.point, self._assemble(at, 1).vector)
        return force if self.pins is None else force + self.pins.force(at.point)

    def linearise(self, at: Motion, shift: float, surrogates: bool) -> LinearSystem:
        system = self._in_frames(at.point, self._assemble(at, 2, shift, surrogates))
        return system if self.pins is None else self.pins.added_to(system, at.point)

    def jacobian(self, at: Motion, shift: float, surrogates: bool) -> Operator:
        return self.linearise(at, shift, surrogates).jacobian

    def potential_energy(self, time: float, point: State) -> float:
        return self._assemble(Motion(time, point, np.empty(0)), 0).energy

    def static_force(self, time: float, point: State) -> Array:
        return self._assemble(Motion(time, point, np.zeros(self.unknowns.free.shape)), 1).vector

    def static_work(self, time: float, point: State, other: State) -> float:
        self.set_time(time)
        unknowns = self.unknowns
        energies = [term for term in terms_of(self.form) if term.is_energy]
        others = [term for term in terms_of(self.form) if not term.is_energy]
        rest = GivenRate(unknowns.space, np.zeros(unknowns.free.shape))
        work = 0.0
        for sign, end, far_end in (-1, point, other), (1, other, point):
            if energies:
                work += sign * assemble(energies, end, 0, traces=self.traces).energy
            if others:  # by the trapezoidal rule
                force = assemble(others, end, 1, rest, traces=self.traces).vector
                work -= sign * unknowns.dot(force, end.log(far_end)) / 2
        return work

    def kinetic_energy(self, at: Motion) -> float:
        self._mass.set_time(at.time)
        velocity = self.unknowns.unrotated(at.point, at.velocity)
        return self._kinetic.energy(self._visit(at.point), velocity)

    def inertia(self, time: float, point: State, surrogates: bool) -> Operator:
        mass = self._mass
        mass.set_time(time)
        matrix = None if surrogates else self._kinetic.matrix(self._visit(point))
        if matrix is None:
            assembly = assemble(terms_of(mass.form), point, 2, None, surrogates, mass.traces)
            return self._in_frames(point, assembly).jacobian
        plain = LinearSystem(0.0, np.zeros(self.unknowns.free.shape), Operator(matrix))
        return self.unknowns.restricted_system(point, plain).jacobian

    def momentum(self, at: Motion) -> Array:
        self._mass.set_time(at.time)
        velocity = self.unknowns.unrotated(at.point, at.velocity)
        momentum = self._kinetic.momentum(self._visit(at.point), velocity)
        return self.unknowns.restricted(at.point, momentum)

    def chord_momentum(self, time: float, point: State, other: State, duration: float) -> Array:
        self._mass.set_time(time)
        momentum = self._kinetic.chord_momentum(self._visit(point), self._visit(other), duration)
        return self.unknowns.restricted(point, momentum)

    def inertial_force(self, time: float, path: Parabola) -> Array:
        self._mass.set_time(time)
        point = self._visit(path.point)
        slope, bend = (self.unknowns.unrotated(path.origin, x) for x in (path.slope, path.bend))
        force = self._kinetic.force(point, lambda: path.neighbours, path.lag, slope, bend)
        force = self.unknowns.restricted(point, force)
        if not self._mass.reads_time:
            return force
        earlier = time - max(_TIME_STEP * self._duration, 100 * np.spacing(time))
        before, now = (self.momentum(Motion(t, point, path.velocity)) for t in (earlier, time))
        return force + (now - before) / (time - earlier)
