"""Interpolation of manifold-valued nodal values in one cell, with all its derivatives.

A `Rule` takes nodal values vᵢ and Lagrange shape functions φᵢ, and returns a `Jet`: the field and
its gradient, the test functions, and the second derivatives that a Jacobian needs. The method is
that of Sander, *Test function spaces for geometric finite elements*, arXiv:1607.07479, 2016, called
*the paper* here. See docs/theory.md#the-method.

=========================  =====================================================================
`base`                     Start here: `Rule` and `Jet`
`rules`                    The choice of a rule for a geometry
`charts`                   A jet's chart as a formula, for compiled forms
`lagrange`                 Σ φᵢ vᵢ: the rule of flat space, and the shortest example
`nonconforming`            The same sum on a curved manifold, in its ambient space
`mapped`                   A jet followed by a smooth map
`projection`               Projection-based interpolation, P(Σ φᵢ vᵢ), for any projection P
`projections`              The built-in P: normalisation, polar factor, QR and others
`geodesic`                 Geodesic interpolation on any manifold, from the derivatives of its log
`centre`                   Its value: Newton's method for the Riemannian centre of mass
`unit_vectors`             Both rules in closed form, on spheres, hyperboloids, rotations and lines
`unit_vector_mean`         Their value and gradient
`unit_vector_derivatives`  Their test functions and second derivatives
`isometric`, `products`    Rules that are made of others
`bundle`                   The public `bundle_log` and `bundle_mean`
=========================  =====================================================================

The letters in shapes are the same in all files:

=======  =======================================================================================
B, L     Cells come in B blocks of L *lanes*, which are computed together
Q, G     A cell has Q points, so there are G = B · Q groups of L points
N, k     A number of points, in arrays that have the points first. For a whole batch N = G · L.
m, d     The number of nodes of a cell, and the dimension of the domain
n, A     The dimension of the manifold, and the number of reals in a packed point
r        The number of coordinates in a rule's chart: n, or A where the chart is the ambient space
=======  =======================================================================================

A `lanewise` function is written for one point and one node, so the shapes in its docstring leave
out these axes. Its signature names them: ``g``, ``b`` or ``q`` for the points, ``i`` for the
nodes, and ``j`` for the directions of the domain. A result is summed over those that it lacks.
A ``.`` stands for no such axes, and a ``*`` makes a result `Packed`: see `compiler/packed.py`.
"""
