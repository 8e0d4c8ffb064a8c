"""Paths of least energy between two minima, and their saddles. Start at `search.py`.

- `landscape.py`: the energy with the metric in which a path is measured, and its *images*: the
  states that stand for the path.
- `trust_region.py`: the minimum of a quadratic model within a ball, in a Krylov space.
- `hyperplane.py`: one step of an image downhill, across the path.
- `string.py`: the chain of images, its relaxation and its spacing.
- `interpolation.py`: new images between two others, and a string that is grown of them.
- `ridge.py`: the step that takes a symmetric guess off a ridge.
- `climb.py`: from an image near a pass to the saddle, and its index.
- `shifts.py`: the rigid shift of a free body, which is taken out of the search.
- `dips.py`: a dip in the energy that is narrower than the spacing of the images.
- `descents.py`: the check that the string descends from each saddle, and further minima.
- `search.py`: the iteration, which finds all saddles and minima on the way.
- `constrained.py`: that search under constraints with multipliers.

See docs/theory.md#transition-paths.
"""
