"""All that imports MPI and PETSc."""
