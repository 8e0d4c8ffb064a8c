"""The space of geometric finite element functions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gfe_geom.geometry.base import Geometry
from gfe_geom.geometry.power import PowerManifold
from gfe_geom.geometry.target import Target, describe
from gfe_geom.interpolation.base import Rule
from gfe_geom.interpolation.rules import Interpolation, rule_for
from gfe_geom.runtime.aliases import Array, Basis, Element, Manifold, Mesh
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.quiet import quiet_skfem
from gfe_geom.spaces import batches
from gfe_geom.spaces.batches import Batch
from gfe_geom.spaces.elements import lagrange_basis, lagrange_element
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.grid import Grid, Name
from gfe_geom.spaces.locate import INSIDE
from gfe_geom.spaces.numbering import Layout, Numbering
from gfe_geom.spaces.pattern import Pattern


class Factor(NamedTuple):
    """One factor of the target that is no product itself."""

    geometry: Geometry
    interpolation: Interpolation
    rule: Rule
    layout: Layout
    steps: slice  # its columns among a node's `dim` unknowns


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _for_each_leaf(target: Target, choice: Any, what: str) -> list[Any]:
    """Spread one choice, or a list with one for each factor, over the leaves."""
    if not isinstance(choice, list | tuple):
        return [choice] * len(target.leaves)
    if len(choice) != len(target.children):
        raise ValueError(
            f"{what} lists {len(choice)} entries, but {describe(target.manifold)} is "
            + (f"a product of {len(target.children)}." if target.children else "no product.")
        )
    pairs = zip(target.children, choice, strict=True)
    return [leaf for child, each in pairs for leaf in _for_each_leaf(child, each, what)]


class GFESpace:
    """Continuous functions from a mesh to a manifold, given by their values at the nodes.

    Parameters
    ----------
    basis : skfem.CellBasis, or a list of them for a mixed mesh
        Scalar, nodal and conforming. With one basis, the nodes are its degrees of freedom, in its
        order. Forms are integrated with its quadrature.
    manifold : geomstats manifold
        The target, with its metric.
    interpolation : {"geodesic", "projection", "qr"} or function
        The rule. A function is a projection onto the manifold, written with ``autograd.numpy``,
        from ``(k, *shape)`` to ``(k, *shape)``. On a ``ProductManifold``, a list gives one rule
        for each factor.

    Examples
    --------
    >>> import skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> space = GFESpace(skfem.Basis(skfem.MeshTri(), skfem.ElementTriP2()), Hypersphere(2))
    >>> space.nodes.shape, space.path
    ((2, 9), 'compiled')
    """

    def __init__(
        self,
        basis: Basis | Sequence[Basis],
        manifold: Manifold,
        interpolation: Interpolation | Sequence[Interpolation] = "geodesic",
    ) -> None:
        self._build(_as_list(basis), Target(manifold), interpolation, None, keep_unused=True)

    @classmethod
    def lagrange(
        cls,
        mesh: Mesh | Sequence[Mesh],
        manifold: Manifold,
        order: int | Sequence[int] = 1,
        interpolation: Interpolation | Sequence[Interpolation] = "geodesic",
        *,
        intorder: int | None = None,
    ) -> "GFESpace":
        """The space of Lagrange elements on a mesh, or on the list of parts of a mixed one.

        Parameters
        ----------
        mesh : skfem.Mesh or list of them
        manifold, interpolation
            As for `GFESpace`.
        order : int, or on a product one for each factor
            With several orders, the nodes are those of all. A factor is set by its own nodes;
            at the others, ``u.values`` shows what it interpolates there.
        intorder : int, optional
            The least degree of the quadrature; by default twice the highest order.
        """
        target = Target(manifold)
        orders = _for_each_leaf(target, order, "order")
        bases = [lagrange_basis(part, max(orders), intorder) for part in _as_list(mesh)]
        space = cls.__new__(cls)
        space._build(bases, target, interpolation, orders, keep_unused=False)
        return space

    def _build(
        self,
        bases: list[Basis],
        target: Target,
        interpolation: Any,
        orders: list[int] | None,
        keep_unused: bool,
    ) -> None:
        """`orders` has one entry for each leaf; the highest stands for the bases' own elements."""
        choices = _for_each_leaf(target, interpolation, "interpolation")
        rules = [rule_for(*pair) for pair in zip(target.leaves, choices, strict=True)]
        self._target, self._orders = target, orders
        orders = orders or [0] * len(rules)
        distinct = sorted(set(orders), reverse=True)
        with quiet_skfem():
            self._grid = Grid(bases)
            elements: list[list[Element]] = [[basis.elem for basis in bases]]
            elements += [[lagrange_element(b.mesh, order) for b in bases] for order in distinct[1:]]
            self._numbering = Numbering(self._grid, elements, keep_unused)
        layouts = [self._numbering.layouts[distinct.index(order)] for order in orders]
        self._factors = [
            Factor(*each)
            for each in zip(target.leaves, choices, rules, layouts, target.slices, strict=True)
        ]
        self._count = self._numbering.count
        self._batch_size = min(rule.batch for rule in rules)
        self._quadratures: dict[Any, list[Batch]] = {}

    @property
    def manifold(self) -> Manifold:
        """The target."""
        return self._target.manifold

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The scikit-fem basis of each part of the mesh, of the highest order in use."""
        return tuple(part.basis for part in self._grid.parts)

    @property
    def path(self) -> str | tuple[str, ...]:
        """``"compiled"`` or ``"generic"``; on a product, a tuple with one for each factor."""
        paths = tuple(factor.rule.path for factor in self._factors)
        return paths if self._target.children else paths[0]

    @cached_property
    def nodes(self) -> Array:
        """The Lagrange nodes, ``(d, n)``."""
        nodes = self._numbering.positions()
        nodes.flags.writeable = False
        return nodes

    @cached_property
    def product_manifold(self) -> Manifold:
        """Mⁿ as a geomstats ``ProductManifold``, of which ``u.values`` is a point."""
        return PowerManifold(self.manifold, self._count)

    def boundary_nodes(self, name: Name | None = None) -> Array:
        """The indices of the nodes on the whole boundary, or on the part with this name."""
        facets = self._grid.named_boundary(name)
        return np.unique(
            np.concatenate([each.on_facets(facets) for each in self._numbering.layouts])
        )

    def function(self, values: Array) -> GFEFunction:
        """The function with these nodal values, ``(n, *shape)``: the paper's E⁻¹."""
        return GFEFunction(self, self._target.read_points(values, self._count, "nodal values"))

    def interpolate(self, f: Callable[[Array], Array]) -> GFEFunction:
        """The function that equals `f` at the nodes.

        Parameters
        ----------
        f : function from ``(d, n)`` to ``(n, *shape)``
            It may be a `GFEFunction` of another mesh or order, which is then transferred. Nodes
            may lie a quarter of a cell outside its mesh, as they do where a boundary is curved.
        """
        if isinstance(f, GFEFunction):
            return self.function(f._evaluate(self.nodes, gradient=False, slack=0.25))
        if not callable(f):
            raise TypeError("interpolate takes a function of x. For nodal values, use function.")
        return self.function(f(self.nodes.copy()))

    def __repr__(self) -> str:
        elements = " + ".join(type(basis.elem).__name__ for basis in self.bases)
        rules = (getattr(f.interpolation, "__name__", f.interpolation) for f in self._factors)
        return (
            f"<GFESpace into {describe(self.manifold)}: {elements}, {self._grid.count} cells, "
            f"{self._count} nodes, {' × '.join(map(str, rules))}, "
            f"{' × '.join(_as_list(self.path))}>"
        )

    @cached_property
    def _active(self) -> Array:
        """Which of the ``(n, dim)`` unknowns some cell uses."""
        active: Array = np.zeros((self._count, self._target.dim), bool)
        for factor in self._factors:
            for nodes in factor.layout.cell_nodes:
                active[nodes.ravel(), factor.steps] = True
        return active

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self._numbering.layouts, self._count)

    @property
    def _threaded(self) -> bool:
        """geomstats and the user's own code may not be safe to call from two threads."""
        return all(f.rule.path == f.geometry.path == "compiled" for f in self._factors)

    def _quadrature(self, on: Name | None) -> list[Batch]:
        """The quadrature points of all cells, or of a named subdomain or boundary."""
        if on not in self._quadratures:
            grid, size = self._grid, self._batch_size
            kind, name = ("", "") if on is None else grid.resolve(on)
            if kind == "boundary":
                found = batches.facet_batches(grid, grid.named_boundary(name), size)
            else:
                found = batches.quadrature_batches(
                    grid, grid.named_subdomain(name) if kind else None, size
                )
            self._quadratures[on] = found
        return self._quadratures[on]

    def _points(self, x: Array, slack: float = INSIDE) -> Iterator[tuple[Array, Batch]]:
        """Batches of the points ``(d, k)``, with their indices."""
        x, d = np.asarray(x, float), self._grid.dim
        if x.ndim != 2 or len(x) != d:
            raise ValueError(f"Points must have the shape ({d}, k), not {x.shape}.")
        if not np.isfinite(x).all():
            raise ValueError(f"Point {np.nonzero(~np.isfinite(x))[1].min()} is NaN or infinite.")
        cells, reference = self._grid.locator.find(x, slack)
        return batches.point_batches(self._grid, cells, reference, self._batch_size)
