"""The parts of `Micromagnetics`. Each works on a form's integrals, so that sums of models work too.

===========  ===============================================================================
`densities`  The terms of the energy
`materials`  The main density, with its hooks
`cells`      Where the magnet is, its mean, and the checks of a mesh
`torques`    The terms of the equation of motion that have no energy
`motion`     The methods that return them
`fields`     The energy by term, and the effective field
`tables`     Means and energies along a run or a hysteresis loop
`resonance`  Small oscillations round an equilibrium
===========  ===============================================================================
"""
