"""Gradients through the solvers, for a user's autograd, by the adjoint method.

Each solver runs with the outer trace paused (`autodiff/outer.py`). If it has read a traced value,
it hands its result to this folder, which gives it a backward rule. The forms are differentiated in
`forms/traced.py`, and functions in `spaces/traced.py`. See
docs/theory.md#gradients-through-a-solve.

- `root.py`: the solution of a residual, by the implicit function theorem. Start here.
- `jacobian.py`: the factors of its adjoint equation, and the test that they are regular.
- `conditions.py`: how the fixed values and the planes of symmetry follow the start and `boundary`.
- `eigenvalues.py`: simple eigenvalues, by their Rayleigh quotients.
- `mass.py`: the quotient's denominator, where the mass matrix is the Jacobian of a residual.
- `constrained.py`: a root under constraints, with its multipliers.
- `stage.py` and `constrained_stage.py`: an implicit stage in time, without and with constraints.
- `steps.py`: the steps of the midpoint rule, with checkpoints.
"""
