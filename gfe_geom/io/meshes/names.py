"""From the groups and node sets of a file to the names of a mesh's facets and nodes."""

from collections import defaultdict

import numpy as np

from gfe_geom.spaces.extras import attach

from .facets import Facets, Part
from .raw import KINDS, RawMesh
from .shapes import SHAPES, corner_count, shape_name


def index_sets(members: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.unique(np.concatenate(m)).astype(np.int32) for name, m in members.items()}


def name_parts(raw: RawMesh, parts: list[Part], points: np.ndarray) -> list[np.ndarray]:
    """Give the meshes their boundaries and node sets, and return masks of their outer sides."""
    kinds = [kind for kind in raw.counts if KINDS[kind][0] == parts[0].mesh.dim() - 1]
    facets = Facets(parts, points, [raw.cells(kind)[:, : corner_count(kind)] for kind in kinds])
    sides_of = dict(zip(kinds, facets.named_sides, strict=True))
    sides, nodes = defaultdict(list), defaultdict(list)
    for name, kind, rows in raw.groups:
        if kind in sides_of:
            sides[name].append(sides_of[kind][:, rows].ravel())
        elif kind == "vertex":
            nodes[name].append(raw.cells(kind)[rows, 0])
    for name, members in raw.node_sets.items():
        nodes[name].append(members)
        if name not in sides and not _fills_subdomain(members, name, parts):
            sides[name].append(facets.spanned_by(members))
    named = {name: own[own >= 0] for name, own in index_sets(sides).items()}

    start, outer = 0, []
    for mesh, _ in parts:
        end = start + mesh.nelements * mesh.refdom.nfacets
        for name, own in named.items():
            if len(own := own[(start <= own) & (own < end)]):
                mesh.boundaries[name] = np.unique(mesh.t2f.flat[own - start]).astype(np.int32)
        outer.append(facets.outer[start:end].reshape(-1, mesh.nelements))
        start = end

    sets = {}
    for name, members in index_sets(nodes).items():
        corners = np.setdiff1d(facets.keys[named.get(name, [])], -1)
        if len(corners) and (name not in raw.node_sets or not np.isin(corners, members).all()):
            sets[f"nodes:{name}"] = members  # a different boundary has the name
        elif len(members) > len(corners):
            sets[name] = members
    if sets:
        _attach_node_sets(raw, parts, sets)
    return outer


def _fills_subdomain(nodes: np.ndarray, name: str, parts: list[Part]) -> bool:
    """Tell whether a node set only repeats the subdomain of its name, as Abaqus/CAE's do."""
    cells = [v[mesh.t[:, mesh.subdomains[name]]] for mesh, v in parts if name in mesh.subdomains]
    return bool(cells) and all(np.isin(corners, nodes).all() for corners in cells)


def _attach_node_sets(raw: RawMesh, parts: list[Part], sets: dict[str, np.ndarray]) -> None:
    """Describe each node by the vertices that it lies between, in each part that has it."""
    wanted = np.unique(np.concatenate(list(sets.values())))
    tables = [np.full((len(wanted), len(mesh.t)), -1) for mesh, _ in parts]
    for (mesh, vertices), table in zip(parts, tables, strict=True):
        for kind in raw.counts:
            if type(mesh) in (shape := SHAPES[shape_name(kind)]).meshes:
                nodes, corners = raw.cells(kind), range(len(mesh.t))
                between = [*map(str, corners), *shape.further.split()]
                around = np.array([[str(i) in node for i in corners] for node in between])
                cells, local = np.nonzero(np.isin(nodes, wanted))
                rows = np.where(around[local], vertices.searchsorted(nodes[cells][:, corners]), -1)
                table[wanted.searchsorted(nodes[cells, local])] = np.sort(rows, axis=1)
    held = np.array([table[:, -1] >= 0 for table in tables])
    held[0] |= ~held.any(axis=0)  # a node of no cell, to be reported if the set is used
    indices = {name: wanted.searchsorted(members) for name, members in sets.items()}
    for (mesh, _), table, own in zip(parts, tables, held, strict=True):
        attach(mesh, node_sets={k: table[i[own[i]]] for k, i in indices.items() if own[i].any()})
