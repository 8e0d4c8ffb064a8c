"""The Lagrange nodes of a space, and the points at which fields are evaluated.

Start at `numbering.py` for nodes, and at `batches.py` for points.

==================  ============================================================================
`numbering.py`      `Numbering`: one index for each node, over all parts and all orders of element
`named_nodes.py`    The nodes of a named boundary or node set
`batches.py`        `Batch`: quadrature points or other points, arranged for the kernels
`lumping.py`        Nodal quadrature, whose points are the nodes
`regions.py`        The region ``on=`` of a form, and the batches that integrate over it
`between.py`        The two regions of `Form.between`
`pairs.py`          The points of one of those, each paired with the closest of the other
`pair_rules.py`     The quadrature rules that give those points
`pair_batches.py`   The pairs as batches
==================  ============================================================================

The letters in array shapes are explained in `gfe_geom.spaces`.
"""
