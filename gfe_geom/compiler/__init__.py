"""From array code to machine code that runs over lanes of points.

Each stage is a module, and its output is the next one's input:

==============  ================================================================================
`trace`         A user's ``autograd.numpy`` function, to the array operations that it performed
`lowering`      Array operations, to scalar `expressions`, by the table of `operations`
`derivatives`   Expressions, to their derivatives
`listing`       Expressions, to a sequence of instructions
`codegen`       Instructions, to LLVM's assembly, in loops over cells, points and nodes
`machine`       Assembly, to a function, by way of a cache on disk
==============  ================================================================================

The package's own kernels enter at the expressions, through `program.lanewise`. A formula that
densities use too, such as a map between manifolds, is one of the `routines`.
"""
