"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Traced: TypeAlias = Any  # an array, or autograd's box round one
Manifold: TypeAlias = Any  # geomstats ships no annotations
Mesh: TypeAlias = Any
Basis: TypeAlias = Any
Element: TypeAlias = Any
Sparse: TypeAlias = Any
