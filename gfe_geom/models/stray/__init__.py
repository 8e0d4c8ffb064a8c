"""The stray field of a magnet, with no mesh of the air. docs/theory.md has the method.

=================  =========================================================================
`term`             The nonlocal term of a model
`demagnetisation`  The field of given materials, and what all models on a mesh share
`simplices`        Any cells, as triangles or tetrahedra between their nodes
`film`             The charges of a film, with the short part of their kernel from `edges`
`body`             The charges of a body, with the short part of their kernel from `faces`
`segments`         Quadrature over pairs of edges
`lattice`          The smooth part of either kernel, by FFT
=================  =========================================================================
"""
