"""Time stepping for an implicit equation F(t, u, u̇) = 0 on Mⁿ.

Start at `equation.py`, which has the two protocols: an `Equation`, and the `Scheme` that steps it.
A scheme is one file:

- `midpoint.py`: the implicit midpoint rule, with the steps that the user gives (`fixed_steps.py`).
  `multipliers.py` finds the start of its Lagrange multipliers.
- `adaptive.py`: steps that are chosen by their error.

The adaptive scheme drives one of two methods (`stepper.py`), as `stability.py` decides:

- `bdf.py`: backward differentiation formulas, with `order_control.py`, for damped equations.
- `esdirk.py`: an L-stable Runge–Kutta method, for all others.

The other files serve both:

- `history.py`: the last states, as a polynomial in time.
- `error_weights.py`: how large an error the accuracy allows.
- `simplified_newton.py`: the nonlinear equation of a step, with `iteration_matrix.py`.
- `prestress.py`: the test for a matrix that only seems to make the iteration converge.

An equation with inertia has the protocols of `second_order.py`, and two schemes of its own. Both
solve their steps by `stage_newton.py`.

- `variational.py`: the variational midpoint rule, with the steps that the user gives. Those that
  `energy_balance.py` rejects are halved.
- `nystrom.py`: the method of `esdirk.py`, with steps that are chosen by their error.

`null_modes.py` finds the motions without mass, friction or stiffness, and `pins.py` holds them.
`mode_forces.py` tells whether anything drives them.

Thermal noise has the protocols of `bath.py`, and a variant of each scheme with fixed steps:

- `thermal_midpoint.py` and `thermal_variational.py`: the two schemes.
- `thermal_steps.py`: their base, which draws the random force.
- `thermal_monitor.py`: their step control and their warnings, with `step_matrix.py`.
- `brownian.py`: the random numbers, as a function of the seed and the time.
"""
