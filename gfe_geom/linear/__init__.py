"""Block matrices and linear solvers. They know nodes and unknowns, and nothing of meshes."""
