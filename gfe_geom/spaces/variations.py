"""Test functions: the variations of a geometric finite element function."""

import operator
from typing import TYPE_CHECKING

import numpy as np

from gfe_geom.interpolation.base import Jet, Need
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.spaces.batches import Batch

if TYPE_CHECKING:
    from gfe_geom.spaces.function import GFEFunction


def variation(jet: Jet, nodes: Array, steps: Array) -> Array:
    """The value and gradient ``(G, 1 + d, A, L)`` of the test function with these nodal steps."""
    tests = jet.tests.reshape(len(nodes), -1, *jet.tests.shape[1:])
    local = np.ascontiguousarray(steps[nodes].mT)
    in_chart = np.einsum("bqkrial,bial->bqkrl", tests, local)
    return jet.push(in_chart.reshape(-1, *in_chart.shape[2:]))


class TestSpace:
    """The linear space of test functions along `u`, from `GFEFunction.test_space`.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(2))
    >>> tests = space.function([[1, 0, 0], [0, 1, 0]]).test_space()
    >>> eta = tests.function([[0, 0, 0], [0, 0, 1]])
    >>> float(eta([[1 / 3]])[0, 2].round(12))  # the Jacobi field sin(π x / 2)
    0.5
    """

    __test__ = False

    def __init__(self, u: "GFEFunction") -> None:
        self._u = u

    @property
    def u(self) -> "GFEFunction":
        """The function that is varied."""
        return self._u

    @cached_property
    def frames(self) -> Array:
        """An orthonormal basis of each node's tangent space, ``(n, dim, *shape)``.

        Gradients, residuals and Hessians are written in these. Where the factors of a product
        have different orders, a factor's vectors are zero at nodes that are not its own.
        """
        units = np.eye(self.u.space._target.dim)
        frames = np.stack([self._vectors(unit * self.u.space._active) for unit in units], axis=1)
        frames.flags.writeable = False
        return frames

    def _vectors(self, steps: Array) -> Array:
        space = self.u.space
        pairs = zip(space._factors, self.u._tangents, strict=True)
        return space._target.join([at.vectors(steps[:, factor.steps]) for factor, at in pairs])

    def function(self, vectors: Array) -> "TestFunction":
        """The test function with these nodal tangent vectors ``(n, *shape)``: the paper's T."""
        space = self.u.space
        active = [space._active[:, factor.steps.start] for factor in space._factors]
        packed = space._target.read_vectors(vectors, self.u._points, "node", active)
        steps = [at.steps(given) for at, given in zip(self.u._tangents, packed, strict=True)]
        return TestFunction(self, np.hstack(steps))

    def basis_function(self, i: int, j: int) -> "TestFunction":
        """The paper's Φᵢⱼ, which is ``frames[i, j]`` at node i and zero at all others."""
        steps: Array = np.zeros(self.u.space._active.shape)
        if not (0 <= operator.index(i) < len(steps) and 0 <= operator.index(j) < steps.shape[1]):
            raise IndexError(
                f"There is no basis function ({i}, {j}): the space has {len(steps)} nodes and "
                f"{steps.shape[1]} directions at each."
            )
        steps[i, j] = 1
        return TestFunction(self, steps)

    def __repr__(self) -> str:
        return f"<TestSpace of dimension {self.u.space._active.sum()} along {self.u!r}>"


class TestFunction:
    """A vector field along a function: a generalised Jacobi field on each cell."""

    __test__ = False

    def __init__(self, space: TestSpace, steps: Array) -> None:
        self._space, self._steps = space, steps

    @property
    def u(self) -> "GFEFunction":
        """The function along which this one lies."""
        return self._space.u

    @property
    def vectors(self) -> Array:
        """The tangent vectors at the nodes, ``(n, *shape)``."""
        space = self.u.space
        if len(space._numbering.layouts) > 1:
            return self(space.nodes)
        return self._space._vectors(self._steps)

    def _fields(self, batch: Batch) -> list[Array]:
        pairs = zip(self.u.space._factors, self.u._jets(batch, Need.TESTS), strict=True)
        return [variation(jet, batch.nodes(f.layout), self._steps[:, f.steps]) for f, jet in pairs]

    def __call__(self, x: Array) -> Array:
        """The values ``(k, *shape)`` at the points ``(d, k)``."""
        return self.u._evaluate(x, gradient=False, fields=self._fields)

    def grad(self, x: Array) -> Array:
        """The plain derivative ``(k, *shape, d)``, which need not be tangent."""
        return self.u._evaluate(x, gradient=True, fields=self._fields)

    def __repr__(self) -> str:
        return f"<TestFunction along {self.u!r}>"
