"""The inside of spaces and functions: the mesh, its nodes, batches of cells and finding points."""
