"""Save a function with its space, and load it again. docs/file-format.md defines the format."""

import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np

from gfe_geom.archive import container, manifolds, parts
from gfe_geom.archive.container import Reader, Record, Refused, require
from gfe_geom.geometry.target import Target, describe
from gfe_geom.interpolation.rules import Interpolation
from gfe_geom.runtime.aliases import Array, Element, Manifold
from gfe_geom.runtime.quiet import quiet_skfem
from gfe_geom.spaces.function import GFEFunction
from gfe_geom.spaces.space import GFESpace, _as_list, _for_each_leaf

__all__ = ["load", "save"]

# What the ZIP, JSON and array readers, and the constructors, raise on nonsense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def save(u: GFEFunction, path: str | os.PathLike[str]) -> None:
    """Write `u` and its space to exactly this path."""
    space = u.space
    records = []
    # Not `u.values`, which interpolates between a factor's nodes and so can fail.
    arrays = {"values": space._target.join(u._points), "nodes": space.nodes.T}
    for index, part in enumerate(space._grid.parts):
        with quiet_skfem():
            record, own = parts.describe_part(part)
        for number, layout in enumerate(space._numbering.layouts):
            own[f"element{number}/places"] = np.asarray(layout.elements[index].doflocs, float)
            own[f"element{number}/rows"] = layout.cell_nodes[index].T
        records.append(record)
        arrays |= {f"part{index}/{name}": array for name, array in own.items()}
    orders: Sequence[Any] = space._orders or [None] * len(space._factors)
    header = {
        "manifold": manifolds.recipe_of(space.manifold),
        "manifold_description": _description(space.manifold),
        "factors": [
            {
                "shape": [int(length) for length in factor.geometry.shape],
                "interpolation": None if callable(factor.interpolation) else factor.interpolation,
                "order": order and int(order),
            }
            for factor, order in zip(space._factors, orders, strict=True)
        ],
        "parts": records,
    }
    container.write(path, header, arrays)


def load(
    path: str | os.PathLike[str],
    manifold: Manifold | None = None,
    *,
    interpolation: Interpolation | Sequence[Interpolation] | None = None,
    element: Element | Sequence[Element] | None = None,
    max_bytes: int = 2**32,
) -> GFEFunction:
    """Read a function and its space from a file that `GFEFunction.save` wrote.

    A file holds no code. What was your own code when it was saved, you pass again.

    Parameters
    ----------
    path : str or path-like
    manifold : geomstats manifold, optional
        Needed for a manifold or metric of your own, or one that was changed after it was made.
    interpolation : function, or on a product a list as for `GFESpace`, optional
        Needed for a projection of your own. Factors with a built-in rule keep it.
    element : skfem.Element, or a list with one for each part of the mesh, optional
        Needed for an element of your own.
    max_bytes : int, default 4 GiB
        Refuse a file whose arrays and space would, by an estimate, take more memory.

    Raises
    ------
    ValueError
        If the file is damaged, too large or of a newer format, or if an argument is missing or
        does not fit it. The message names the file and the cause.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem, tempfile
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> u = gfe.GFESpace.lagrange(skfem.MeshLine(), Hypersphere(1)).function([[1, 0], [0, 1]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     u.save(f"{folder}/u.npz")
    ...     gfe.load(f"{folder}/u.npz")
    <GFEFunction into Hypersphere(1): 2 nodal values on 1 cells>
    """
    if not isinstance(max_bytes, Real) or not max_bytes > 0:
        raise ValueError(f"max_bytes must be a positive number of bytes, not {max_bytes!r}.")
    elements = [] if element is None else _as_list(element)
    if not all(hasattr(each, "lbasis") and not isinstance(each, type) for each in elements):
        raise TypeError(f"element must be a scikit-fem element or a list of them, not {element!r}.")
    target = None if manifold is None else Target(manifold)
    with open(os.fspath(path), "rb") as file:
        try:
            with quiet_skfem(), np.errstate(all="ignore"):
                return _read(Reader(file, max_bytes), target, interpolation, elements)
        except Refused as error:
            raise ValueError(f"Cannot load {os.fspath(path)}: {error}.") from error.__cause__
        except _DAMAGE as error:
            detail = " ".join(f"{type(error).__name__}: {error}".split())[:200]
            message = f"Cannot load {os.fspath(path)}: it is truncated or damaged ({detail})."
            raise ValueError(message) from error


def _description(manifold: Manifold) -> str:
    return f"{describe(manifold)} with {type(manifold.metric).__name__}"


def _read_target(reader: Reader, given: Target | None) -> Target:
    recipe, saved = reader.header["manifold"], f"{reader.header['manifold_description']:.200}"
    if given is None and recipe is None:
        raise Refused(
            f"its manifold, {saved}, is your own or was changed after it was made, so the file "
            "cannot rebuild it. Pass it: load(path, manifold)"
        )
    if given is None:
        manifolds.charge_for(recipe, reader.charge)
    target = given or Target(manifolds.build(recipe))
    shapes = [list(leaf.shape) for leaf in target.leaves]
    fits = shapes == [factor["shape"] for factor in reader.header["factors"]]
    if given and recipe and manifolds.recipe_of(given.manifold) not in (None, recipe):
        fits = False
    if not fits:
        raise Refused(
            f"it was saved for {saved}, and {_description(target.manifold)} differs from that in "
            "its kind or parameters"
        )
    return target


def _nested(target: Target, leaves: Iterator[Any]) -> Any:
    """The inverse of `_for_each_leaf`."""
    return [_nested(child, leaves) for child in target.children] or next(leaves)


def _read_rules(factors: list[Record], target: Target, given: Any) -> Any:
    saved = [factor["interpolation"] for factor in factors]
    try:
        offered = _for_each_leaf(target, given, "interpolation")
    except ValueError as error:
        raise Refused(str(error).rstrip(".")) from None
    for name, offer in zip(saved, offered, strict=True):
        if name is None and not callable(offer):
            raise Refused(
                "it was saved with a projection of your own. Pass that function: "
                "load(path, interpolation=...)"
            )
        if name and offer not in (None, name) and not (callable(given) and None in saved):
            raise Refused(f"it was saved with the interpolation {name!r}, not {offer!r}")
    rules = [name or offer for name, offer in zip(saved, offered, strict=True)]
    return rules[0] if rules.count(rules[0]) == len(rules) else _nested(target, iter(rules))


def _read_values(reader: Reader, space: GFESpace) -> Array:
    """The values in the order of the nodes of `space`, matched cell by cell."""
    values = reader.array("values", "fc", None, *[None] * len(space._target.shape))
    source = np.full(space._count, -1)
    for number, layout in enumerate(space._numbering.layouts):
        for index, nodes in enumerate(layout.cell_nodes):
            folder, element = f"part{index}/element{number}", layout.elements[index]
            rows = parts.read_rows(reader, folder, element, nodes.shape[1], len(values))
            source[nodes] = np.where(source[nodes] < 0, rows, source[nodes])
            require(np.array_equal(source[nodes], rows), "neighbouring cells disagree on a node")
    spare = np.ones(len(values), bool)
    spare[source[source >= 0]] = False
    # With no spare row, `resize` gives row 0: no cell looks at these nodes.
    source[source < 0] = np.resize(np.nonzero(spare)[0], (source < 0).sum())
    reader.charge(4 * len(source) * values[0].nbytes)
    return values[source]


def _read(
    reader: Reader, given: Target | None, interpolation: Any, elements: list[Element]
) -> GFEFunction:
    records, factors = reader.header["parts"], reader.header["factors"]
    target = _read_target(reader, given)
    rules = _read_rules(factors, target, interpolation)
    if elements and len(elements) != len(records):
        raise Refused(f"its mesh has {len(records)} parts, so element must list as many")
    bases = [
        parts.read_basis(reader, f"part{index}", record, elements[index] if elements else None)
        for index, record in enumerate(records)
    ]
    orders = None if factors[0]["order"] is None else [factor["order"] for factor in factors]
    space = GFESpace.__new__(GFESpace)
    space._build(bases, target, rules, orders, keep_unused=orders is None)
    values = _read_values(reader, space)
    try:
        return space.function(values)
    except (TypeError, ValueError) as error:
        raise Refused(f"its values do not fit {describe(target.manifold)} ({error})") from None
