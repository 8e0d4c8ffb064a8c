"""Numerical methods for a discrete problem on Mⁿ. They know nothing of meshes, spaces or forms.

Start at `problem.py`, the protocols through which every method sees its problem.

The files here are shared by all methods:

- `scaling.py`: the units in which steps and errors are measured.
- `stopping.py`: when an iteration has converged. It rests on `error_check.py`, which uses
  `rounding.py`, `soft_modes.py` and `probe.py`, and on `offsets.py`.
- `linearisation.py`: the Jacobian at a point, and all solves with it. `border.py` adds constraints.
- `lost_modes.py`: the test for a motion that a stiff term hides from eigenvalues and time steps.
- `corrections.py`: second-order corrections of a long step.
- `newton.py`: damped Newton's method.
- `reduced.py`: what is left of an energy that is maximised over some unknowns. `concavity.py`
  recognises one that ought to be.
- `progress.py`: the history of an iteration, and its progress bar.

Each sub-folder imports only from these files and from the sub-folders before it:

- `constraints/`: obstacles and prescribed integrals, with their multipliers.
- `eigen/`: eigenvalues, and the stability of a solution.
- `minimisation/`: local minima, by Pymanopt.
- `time/`: time stepping.
- `constrained_time/`: the same under constraints.
- `continuation/`: solutions as a function of a load.
- `transition/`: paths of least energy between minima.

Throughout, n is the number of nodes and `dim` the dimension of the target manifold M.
"""
