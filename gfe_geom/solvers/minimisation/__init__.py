"""Local minima of an energy on Mⁿ, by Pymanopt's Riemannian optimizers.

Start at `minimum.py`, which runs an optimizer and restarts it below a saddle. Pymanopt chooses
every step. The files here tell it about the problem:

- `iterates.py`: the points that it has accepted, their linearisations, and the stopping rule.
- `trials.py`: the points that it tries, their energies, and the correction of a poor step.
- `adapter.py`: all that is said in Pymanopt's terms, and why.
- `saddles.py`: the step from a saddle to a lower point.
- `zero_modes.py`: the same where the Hessian is singular, and higher orders decide.
"""
