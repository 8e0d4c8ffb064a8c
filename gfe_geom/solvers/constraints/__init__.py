"""Constraints g(u) ≥ 0 and g(u) = 0 with Lagrange multipliers, round any solver of a `Problem`.

Start at `protocol.py`, which says what one constraint must give.

- `stack.py`: all constraints of a problem, as one list of rows.
- `augmented.py`: the augmented Lagrangian, which makes a `Problem` without constraints.
- `enforce.py`: the method of multipliers, which solves a sequence of those. Its parts:

  - `start.py`: the first multipliers and penalties.
  - `round.py`: one problem of the sequence, and when to cut it short.
  - `prestress.py`: the multipliers with which that problem is linearised.
  - `penalties.py`: how the penalties grow from round to round.
  - `termination.py`: whether the constraints hold, or cannot be met.
  - `dual_step.py`: Newton's method for the multipliers of rows that are nearly dependent.
  - `flat_row.py`: the step away from a point at which a global row has no slope.
  - `off_centre.py`: the same for a start at the centre of a round obstacle.
  - `cached.py`: the linearisations that one round hands on to the next.

- `active_set.py`: the multipliers of a given solution, and its linearisation.
- `held.py`: a smooth problem in which those rows are equalities, for load paths and modes.

A *row* is one scalar constraint, such as an obstacle at one node. In shapes, k counts rows. See
docs/theory.md#constraints.
"""
