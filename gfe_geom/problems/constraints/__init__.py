"""The conditions in ``fixed=`` that have multipliers, as a solver's `Constraints`.

- `restriction.py`: their base class, and how a solver takes them out of ``fixed=``.
- `integral.py`: `Constraint`, a prescribed integral.
- `obstacle.py`: `Obstacle`, an inequality on the values.
- `obstacle_rows.py`: its rows. They rest on these:

  - `sites.py`: points of the mesh, and the gap there.
  - `simplices.py`: the segments and triangles at which the obstacle is too sharp for the nodes.
  - `layout.py`: which sites and simplices have a row.
  - `sliding.py`: the search for the least gap on a simplex. `contacts.py` makes a row of it.
  - `sweep.py`: how far a step may go before it passes through the obstacle.

- `touching.py`: the nodes in contact, for pictures and files.
- `tubes/`: `SelfContact`, which keeps a rod from passing through itself.

In shapes, n counts the nodes, k the rows or sites, and a node has dim unknowns.
"""
