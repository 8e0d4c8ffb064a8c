"""The parts of `DirectorShell` and `CosseratShell`.

=========  ====================================================================
`base`     Their methods, and the stress resultants
`loads`    The densities of loads and inertia
`space`    Spaces and quadrature that do not lock
`surface`  What they need of the unloaded surface, from the inside of its space
=========  ====================================================================
"""
