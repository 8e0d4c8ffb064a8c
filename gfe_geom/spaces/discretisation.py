"""`Discretisation`, the inside of a `GFESpace`: the mesh, the nodes and the factors of the target.

The target manifold may be a nested product. It is flattened into *factors* that are no products,
and each of these has its own interpolation rule and its own order of element.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gfe_geom.autodiff.outer import constant
from gfe_geom.geometry.protocols.base import Geometry
from gfe_geom.geometry.target import Target, alike, describe
from gfe_geom.interpolation.base import Rule, gather
from gfe_geom.interpolation.rules import Interpolation, rule_for
from gfe_geom.linear.matrix import Pattern
from gfe_geom.linear.widening import with_interface
from gfe_geom.runtime.aliases import Array, Basis, Element, Manifold
from gfe_geom.runtime.lazy import cached_property
from gfe_geom.runtime.quiet import quiet_skfem
from gfe_geom.runtime.team import ALONE, Team
from gfe_geom.spaces.cells.elements import lagrange_element
from gfe_geom.spaces.mesh.grid import Grid, Name
from gfe_geom.spaces.mesh.locate import DEFAULT_SLACK
from gfe_geom.spaces.nodes import batches
from gfe_geom.spaces.nodes.batches import Batch
from gfe_geom.spaces.nodes.between import Between
from gfe_geom.spaces.nodes.lumping import lumped_batches, nodal_volumes
from gfe_geom.spaces.nodes.named_nodes import named_nodes
from gfe_geom.spaces.nodes.numbering import Layout, Numbering
from gfe_geom.spaces.nodes.pairs import paired_batches
from gfe_geom.spaces.nodes.regions import Points, Region, named_batches

# Bounds on the points in a batch, by the numbers in its largest arrays.
_SECOND_DERIVATIVE_ENTRIES = 2**19  # these arrays have dim² numbers at each point
_TEST_FUNCTION_ENTRIES = 2**20  # 8 MB: a larger array would take new pages for every batch
_EFFICIENT_BATCH = 2048  # the second bound stops here, where Python's overhead begins to cost more
_SMALLEST_BATCH = 8  # one block of lanes
_CACHED_PATTERNS = 8  # for sets of regions of forms between two; it bounds the memory


class Factor(NamedTuple):
    """One factor of the target that is no product itself, and how it is discretised."""

    geometry: Geometry
    interpolation: Interpolation  # the user's choice
    rule: Rule  # what carries out that choice
    layout: Layout
    steps: slice  # the factor's columns among a node's `dim` unknowns


class Site(NamedTuple):
    """One factor of a field at the points of a batch. A density is a function of all its sites.

    Most forms have a site for each factor. One between two regions has those at the other end too.
    """

    number: int  # of the factor
    factor: Factor
    batch: Batch

    @property
    def nodes(self) -> Array:
        """The nodes ``(B, m, L)`` of the factor in the batch's cells."""
        return self.batch.nodes(self.factor.layout)

    @property
    def place(self) -> tuple[Array, int]:
        """The `nodes`, and the factor's first unknown in a node, as `BlockMatrix.add` takes."""
        return self.nodes, self.factor.steps.start

    def gather(self, steps: Array) -> Array:
        """Return the factor's share of `steps` ``(n, dim)`` in each cell, ``(B, m, n, L)``."""
        return gather(steps[:, self.factor.steps], self.nodes)


def _match(a: Factor, b: Factor) -> bool:
    """Return whether two factors have the same rule, on cells with the same nodes."""
    cells = a.layout.cell_nodes, b.layout.cell_nodes
    return (
        a.interpolation == b.interpolation
        and len(cells[0]) == len(cells[1])
        and all(map(np.array_equal, *cells))
    )


def as_list(items: Any) -> list[Any]:
    """Return a list or tuple as a list, and anything else as a list of one."""
    return list(items) if isinstance(items, list | tuple) else [items]


def for_each_factor(target: Target, choice: Any, what: str) -> list[Any]:
    """Return a flat list with the user's `choice` for each factor of `target`.

    The choice is one value for all factors, or lists that are nested as the product is, in which
    one value may again stand for a whole inner product. `what` names the argument in an error.
    """
    if not isinstance(choice, list | tuple):
        return [choice] * len(target.factors)
    if len(choice) != len(target.children):
        raise ValueError(
            f"{what} lists {len(choice)} entries, but {describe(target.manifold)} is "
            + (f"a product of {len(target.children)}." if target.children else "no product.")
        )
    choices = []
    for child, child_choice in zip(target.children, choice, strict=True):
        choices += for_each_factor(child, child_choice, what)
    return choices


def nest_choices(target: Target, choices: Iterator[Any]) -> Any:
    """Return one choice for each factor in lists nested as `target` is; see `for_each_factor`."""
    if not target.children:
        return next(choices)
    return [nest_choices(child, choices) for child in target.children]


class Discretisation:
    """A geometric finite element space, as the package works on it.

    `parallel.piece.Piece` is the subclass for one MPI rank. It overrides the methods that speak of
    the whole mesh, which is why some of them are trivial here.

    Parameters
    ----------
    bases : list of skfem.CellBasis
        A scalar Lagrange basis on each part of the mesh.
    target : Target
    interpolation
        The user's choice of rule, for all factors or for each.
    orders : list of int or None
        One for each factor; the highest stands for the bases' own elements. With None all factors
        use those, and points that no cell uses count as nodes.

    Attributes
    ----------
    grid : Grid
    numbering : Numbering
    factors : list of Factor
    count : int
        The number n of nodes, of all factors together.
    batch_size : int
        About the largest number of points in a batch.
    sections : array or None
        The unloaded frames of a rod with joints: see `spaces/sections.py`.
    team : Team
        The MPI ranks that share the space.
    """

    sections: Array | None = None
    team: Team = ALONE

    def __init__(
        self, bases: list[Basis], target: Target, interpolation: Any, orders: list[int] | None
    ) -> None:
        choices = for_each_factor(target, interpolation, "interpolation")
        rules = [rule_for(*pair) for pair in zip(target.factors, choices, strict=True)]
        self.target = target
        self.orders = orders
        factor_orders = orders or [0] * len(rules)
        layout_orders = sorted(set(factor_orders), reverse=True)
        with quiet_skfem():
            self.grid = self._make_grid(bases)
            elements: list[list[Element]] = [[basis.elem for basis in bases]]
            for order in layout_orders[1:]:
                elements.append([lagrange_element(basis.mesh.refdom, order) for basis in bases])
            self.numbering = self._make_numbering(elements)
        layouts = [self.numbering.layouts[layout_orders.index(order)] for order in factor_orders]
        self.factors = [
            Factor(*fields)
            for fields in zip(target.factors, choices, rules, layouts, target.slices, strict=True)
        ]
        self.count = self.numbering.count
        self.batch_size = self._batch_size()
        self._quadratures: dict[Any, list[Batch]] = {}
        self._lumped_quadratures: dict[Any, list[Batch]] = {}
        self._pairs: WeakKeyDictionary[Between, dict[bool, list[Batch]]] = WeakKeyDictionary()
        self._patterns: dict[frozenset[Any], Pattern] = {}

    def _batch_size(self) -> int:
        """Return the number of points in a batch that suits both the memory and each rule."""
        entries_per_point = max(
            max(map(len, factor.layout.cell_nodes)) * factor.geometry.dim**2
            for factor in self.factors
        )
        test_entries = (1 + self.grid.coordinates) * entries_per_point  # values and gradients
        by_tests = max(_EFFICIENT_BATCH, _TEST_FUNCTION_ENTRIES // test_entries)
        by_derivatives = _SECOND_DERIVATIVE_ENTRIES // self.target.dim**2
        by_memory = max(_SMALLEST_BATCH, min(by_derivatives, by_tests))
        return min(by_memory, *(factor.rule.batch for factor in self.factors))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle what defines the space, and none of its rules or caches."""
        arguments = list(self.bases), self.target, self.interpolation, self.orders
        return Discretisation, arguments, {"sections": self.sections}

    def _make_grid(self, bases: list[Basis]) -> Grid:
        return Grid(bases)

    def _make_numbering(self, elements: list[list[Element]]) -> Numbering:
        return Numbering(self.grid, elements, keep_unused=self.orders is None)

    @property
    def manifold(self) -> Manifold:
        """The geomstats manifold in which the functions take their values."""
        return self.target.manifold

    @property
    def interpolation(self) -> Any:
        """The argument that gives another space the same rules."""
        return nest_choices(self.target, (factor.interpolation for factor in self.factors))

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The scikit-fem basis of each part of the mesh, of the highest order in use."""
        return tuple(part.basis for part in self.grid.parts)

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the Lagrange nodes, ``(d, n)``, read-only."""
        nodes = self.numbering.positions()
        nodes.flags.writeable = False
        return nodes

    def boundary_nodes(self, name: Name | None = None) -> Array:
        """Return the nodes of a named boundary or node set, by default of the whole boundary."""
        return named_nodes(self.numbering, name)

    def number(self, node: int) -> int:
        """Return the number of a node in the whole mesh, by which messages name it."""
        return int(node)

    def nodes_of_dofs(self, view: Any) -> Array:
        """Return the nodes for the result of scikit-fem's ``get_dofs``."""
        return self.numbering.from_dofs(view)

    def chosen_nodes(self, given: Any, read: Callable[[Any, int], Array]) -> Array:
        """Return the nodes for the user's indices, which ``read(given, node count)`` checks."""
        return read(given, self.count)

    def own_rows(self, nodal: Any) -> Any:
        """Return the rows that this rank owns, of a user's array for those nodes or for all."""
        return nodal

    def read_values(self, values: Array) -> list[Array]:
        """Check the user's nodal values, and return each factor's packed points ``(n, A)``."""
        return self.target.read_points(values, self.count, "nodal values")

    @cached_property
    def active(self) -> Array:
        """The mask ``(n, dim)`` of the unknowns that some cell uses.

        A factor of lower order is inactive at the nodes that only higher orders have.
        """
        active: Array = np.zeros((self.count, self.target.dim), bool)
        for factor in self.factors:
            for nodes in factor.layout.cell_nodes:
                used = np.zeros(self.count, bool)
                used[nodes] = True
                active[used, factor.steps] = True
        return active

    @cached_property
    def volumes(self) -> list[Array]:
        """For each factor, the volume ``(n,)`` of each node. It is zero where not `active`."""
        cells = self.quadrature(None)
        return [nodal_volumes(cells, factor.layout, self.count) for factor in self.factors]

    @cached_property
    def pattern(self) -> Pattern:
        """The sparsity pattern of the space's matrices: which nodes share a cell."""
        layouts = [layout.cell_nodes for layout in self.numbering.layouts]
        return Pattern(layouts, self.count, self.nodes)

    def pattern_for(self, regions: Iterable[tuple[Region | Between, bool]]) -> Pattern:
        """Return the `pattern`, widened by the nodes that forms couple on some of these regions.

        Each region is given by the arguments of `quadrature`.
        """
        coupled = frozenset(region for region in regions if isinstance(region[0], Between))
        if not coupled:
            return self.pattern
        pattern = self._patterns.get(coupled)
        if pattern is None:
            paired = [batch for region in coupled for batch in self.quadrature(*region)]
            pairs = np.hstack([self._coupled_nodes(batch) for batch in paired])
            pattern = with_interface(self.pattern, *pairs)
            recent = list(self._patterns.items())[1 - _CACHED_PATTERNS :]
            self._patterns = dict([*recent, (coupled, pattern)])
        return pattern

    def _coupled_nodes(self, batch: Batch) -> Array:
        """Return the pairs ``(2, k)`` of any node of a cell of `batch` and any of its partner."""
        near, far = (
            np.hstack([end.nodes(layout) for layout in self.numbering.layouts])  # (B, m, L)
            for end in batch.ends
        )
        return np.reshape(np.broadcast_arrays(near[:, None], far[:, :, None]), (2, -1))

    def sites(self, batch: Batch) -> list[Site]:
        """Return each factor on `batch`, and then each on its `other` if it has one."""
        return [Site(*pair, end) for end in batch.ends for pair in enumerate(self.factors)]

    @property
    def threaded(self) -> bool:
        """Whether batches may run in threads, which geomstats and a user's code may not allow."""
        return all(
            "generic" not in (factor.rule.path, factor.geometry.path) for factor in self.factors
        )

    def quadrature(self, on: Region | Between, lumped: bool = False) -> list[Batch]:
        """Return the cached batches that integrate over a region, or for None over all cells.

        If `lumped`, the points are the nodes. On the compiled evaluation path, where cells are
        cheap, a batch may repeat its last cell with dx = 0 to fill its lanes.
        """
        if isinstance(on, Between):
            return self._paired_quadrature(on, lumped)
        if isinstance(on, Points):
            return on.batches(self.grid, self.batch_size)
        if lumped and (on is None or self.grid.resolve(on)[0] != "nodes"):
            if on not in self._lumped_quadratures:
                node_by_node = any(factor.rule.jumps for factor in self.factors)
                self._lumped_quadratures[on] = lumped_batches(self.quadrature(on), node_by_node)
            return self._lumped_quadratures[on]
        if on not in self._quadratures:
            self._quadratures[on] = named_batches(
                self.numbering, on, self.batch_size, padded=self.threaded
            )
        return self._quadratures[on]

    def _paired_quadrature(self, on: Between, lumped: bool) -> list[Batch]:
        """Return the cached batches of a form between two regions."""
        self.team.refuse("A form between two regions", "Run it in one process.")
        known = self._pairs.setdefault(on, {})
        if lumped not in known:
            node_by_node = any(factor.rule.jumps for factor in self.factors)
            known[lumped] = paired_batches(
                self.numbering, on, self.batch_size, lumped=lumped, node_by_node=node_by_node
            )
        return known[lumped]

    def read_positions(self, x: Array) -> Array:
        """Check the user's points of the domain, and return them as floats ``(d, k)``."""
        x = self.grid.own_coordinates(np.asarray(constant("The points x", x), float))
        d = self.grid.coordinates
        if x.ndim != 2 or len(x) != d:
            raise ValueError(f"Points must have the shape ({d}, k), not {x.shape}.")
        if not np.isfinite(x).all():
            raise ValueError(f"Point {np.nonzero(~np.isfinite(x))[1].min()} is NaN or infinite.")
        return x

    def at_points(self, x: Array, slack: float, evaluate: Callable[[Array], Array]) -> Array:
        """Return `evaluate` at the user's points ``(d, ...)``, with their axes first.

        `evaluate` takes points ``(d, k)``, and returns a row for each. Across ranks, each point is
        evaluated by the rank that owns its cell.
        """
        with self.team.apart():
            x = np.asarray(constant("The points x", x), float)
        # Any other x stays as it is, so that the error shows its shape.
        has_coordinates = x.ndim > 0 and len(x) in (self.grid.coordinates, 3)
        rows = self._at_rows(x.reshape(len(x), -1) if has_coordinates else x, slack, evaluate)
        return rows.reshape((*x.shape[1:], *rows.shape[1:]))

    def _at_rows(self, x: Array, slack: float, evaluate: Callable[[Array], Array]) -> Array:
        """Return ``evaluate(x)``, which has a row for each of the points ``(d, k)``."""
        return evaluate(x)

    def matches(self, other: "Discretisation") -> bool:
        """Return whether `other` has the same functions, as a pickled or reloaded copy has."""
        return self is other or (
            alike(self.manifold, other.manifold)
            and np.array_equal(self.nodes, other.nodes)
            and all(map(_match, self.factors, other.factors))
        )

    def locate(self, x: Array, slack: float = DEFAULT_SLACK) -> Iterator[tuple[Array, Batch]]:
        """Find the points ``(d, k)`` in the mesh, and return pairs of some indices and their batch.

        Raise if a point is further outside the mesh than `slack` times the size of a cell.
        """
        cells, reference = self.grid.locator.find(self.read_positions(x), slack)
        return batches.point_batches(self.grid, cells, reference, self.batch_size)
