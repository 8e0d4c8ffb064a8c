"""The user's solvers. Each turns its arguments into a discrete problem, and runs a method on it.

This is where forms and spaces meet `solvers/`, which knows neither. Start at `solve.py`, the
shortest of them. The others are `minimize.py`, `eigenmodes.py`, `evolve.py` with `time_setup.py`
and `evolution.py`, `continuation.py`, `follow_path.py`, `transition_path.py` with `guess.py`,
`buckling_loads.py`, `reactions.py` and `pymanopt_problem.py`. They share:

- `preamble.py`: the start and the unknowns of a solve, with all checks of the form against them.
- `arguments.py`: the checks of plain arguments.
- `fixed.py`: what ``fixed=`` means. `planes.py` and `symmetry.py` add its slip conditions.
- `tied.py`: its ties. `pairing.py` finds their pairs, `leaders.py` the node that each follows,
  `following.py` how it does so, and `tied_start.py` the values from which they start.
- `unknowns.py`: the choice of the class that holds all conditions.
- ``constraints/``: those of its conditions that have multipliers.
- `maximised.py`: what ``maximize=`` means.
- `nodal.py`: the nodal values of a space, as a solver's `Unknowns`.
- `discrete.py` and `equation.py`: a form as a solver's `Problem`, or as its `Equation` in time.
- `algebraic.py`: the unknowns of an equation in time that have no rate, with `at_rest.py`.
- `result.py`: results and errors, in the user's terms.
- `resolution.py`: the warning of a solution that the mesh does not resolve.
- ``adjoint/``: the backward rules of the solvers, for a user's autograd.

For ``mass=``, `dynamics.py` adds the kinetic energy to an equation, and `velocity.py` reads the
initial velocity. For ``thermal_energy=``, `bath.py` finds an equation's friction, whose
matrix and random force are in `friction.py`, and `bath_checks.py` checks it.
"""
