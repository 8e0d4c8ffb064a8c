"""A space whose cells several ranks share.

Rank 0 numbers the nodes of an `Outline`, and cuts it (`partition`). Each rank makes an ordinary
space, a `Piece`, of the cells round its own nodes. So kernels run unchanged, and the rows that they
assemble for own nodes are complete. Only `mpi/` imports MPI and PETSc, and only once it is needed.
"""
