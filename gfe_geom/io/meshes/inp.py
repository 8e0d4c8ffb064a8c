"""Abaqus input files: the nodes and elements of each instance, put in their place."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .cursor import padded, starts, whole
from .inp_cards import Card, cards, instances
from .inp_sets import Scope, Sets
from .raw import Numbering, RawMesh
from .shapes import KINDS, node_count
from .source import Limit, Unusable, decode_name

# Each family of element types, with the kind for the number that follows its prefix.
_FAMILIES = {
    "(?:[DA]?C|DCC|EMC|Q|COH|GK|FC)3D|SC|CSS": {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra10",
        15: "wedge15",
        20: "hexahedron20",
        27: "hexahedron27",
    },
    "CPS|CPEG?|CG?AX|(?:[DA]C|DCC|EMC|COH|WARP)2D|(?:[DA]C|COH)AX|(?:SF)?M3D|R3D|STRI|D?S": {
        3: "triangle",
        4: "quad",
        6: "triangle6",
        65: "triangle6",
        8: "quad8",
        9: "quad9",
    },
    "T[23]D|[DA]C1D|[RF]2D|[RF]AX|RB[23]D": {2: "line", 3: "line3"},
    "B[23]|PIPE[23]|D?[SM]AX": {1: "line", 2: "line3", 3: "line"},
}
_ATTACHMENTS = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|JOINT|ITS")
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


def read(data: bytes, path: Path, limit: Limit, tags: str | None = None) -> RawMesh:
    """Read a ``.inp`` file."""
    meshed, outside = instances(list(cards(data, path, limit)))
    mesh, points, count = RawMesh(tags), [], 0
    sets = Sets(mesh, limit)
    for name, deck in meshed:
        if len(meshed) > 1:  # a short file can place a part any number of times
            limit.spend(sum(len(card.data) + 64 for card in deck))
        scope = sets.scope(name)
        points.append(_read_nodes(deck, scope, count))
        count += len(points[-1])
        _read_elements(deck, scope, sets)
    mesh.points = np.concatenate(points)
    sets.read([deck for _, deck in meshed], outside)
    if len(meshed) > 1 and any(card.keyword == "TIE" for card in outside):
        mesh.notes.append("*Tie is not applied, so the instances stay apart; merge them.")
    loose = [_kind(card) for card in outside if card.keyword == "ELEMENT" and card.data.strip()]
    if any(KINDS[kind][0] > 1 for kind in loose if kind in KINDS):
        mesh.notes.append("The elements outside its parts are left out; move them into a part.")
    return mesh


def _kind(card: Card) -> str:
    name = decode_name(card.option("TYPE")).upper()
    for prefix, kinds in _FAMILIES.items():
        if (match := re.match(rf"(?:{prefix})(\d+)", name)) and int(match[1]) in kinds:
            return kinds[int(match[1])]
    return "vertex" if _ATTACHMENTS.match(name) else f"Abaqus type {name[:20]}"


def _read_nodes(deck: list[Card], scope: Scope, start: int) -> np.ndarray:
    """Return the points of an instance, which come after `start` others."""
    labels, points, system, count = [], [], np.empty((0, 6)), start
    for card in deck:
        if card.keyword in _GENERATORS and card.data.strip():
            raise Unusable(f"*{card.keyword} is unsupported; write out its nodes and elements")
        if card.keyword == "SYSTEM":
            system = padded(*card.rows(), 6)
        elif card.keyword == "NODE":
            rows = card.rows()
            # A normal may follow the coordinates, but so many fields can also be decimal commas.
            if not np.isin(rows[1], range(1, 8) if b"." in card.data else (1, 2, 3, 4, 7)).all():
                raise Unusable("a node has more than three coordinates; use decimal points")
            table = padded(*rows, 4)
            labels.append(whole(table[:, 0]))
            points.append(_in_system(_cartesian(table[:, 1:], card), system))
            scope.extend(card, "NSET", count + np.arange(len(table)))
            count += len(table)
    if not points:
        raise Unusable("it has no *Node, so it is truncated or is not an Abaqus mesh")
    scope.numbers["NSET"] = Numbering(np.concatenate(labels), "node"), start
    instance = next((card for card in deck if card.keyword == "INSTANCE"), None)
    return _placed(np.concatenate(points), instance) if instance else np.concatenate(points)


def _cartesian(x: np.ndarray, card: Card) -> np.ndarray:
    """Convert cylindrical (r, θ, z) or spherical (r, θ, latitude) coordinates, in degrees."""
    system = card.options.get("SYSTEM", b"R").upper()
    if system == b"R":
        return x
    if system not in (b"C", b"S"):
        raise Unusable("the SYSTEM of a *Node must be R, C or S")
    (r, _, z), (_, angle, latitude) = x.T, np.radians(x.T)
    if system == b"S":
        r, z = r * np.cos(latitude), r * np.sin(latitude)
    return np.c_[r * np.cos(angle), r * np.sin(angle), z]


def _in_system(x: np.ndarray, system: np.ndarray) -> np.ndarray:
    """Apply a *System: its origin a, a point b on its x axis, and one c in its x-y plane."""
    if not len(system):
        return x
    a, b = system[0, :3], system[0, 3:]
    if len(system) == 1 and not b.any():
        return a + x
    # Without c, the z axis stays, and b counts by its projection.
    z = np.cross(b - a, system[1, :3] - a) if len(system) > 1 else np.array([0, 0, 1])
    y = np.cross(z, b - a)
    axes = np.array([np.cross(y, z), y, z])
    return a + x @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _placed(x: np.ndarray, instance: Card) -> np.ndarray:
    """Apply an instance's translation, then its rotation in degrees about the line from a to b."""
    lines = padded(*instance.rows(), 7)
    if len(lines):
        x = x + lines[0, :3]
    if len(lines) > 1 and lines[1, 6]:
        a, b, angle = lines[1, :3], lines[1, 3:6], np.radians(lines[1, 6])
        if not 0 < (length := np.linalg.norm(b - a)) < np.inf:
            raise Unusable("an instance is turned about a line whose two points coincide")
        x = a + Rotation.from_rotvec(angle * (b - a) / length).apply(x - a)
    return x


def _read_elements(deck: list[Card], scope: Scope, sets: Sets) -> None:
    labels, first = [np.empty(0, np.int64)], sets.element_count
    find, start = scope.numbers["NSET"]
    for card in deck:
        if card.keyword == "ELEMENT":
            kind = _kind(card)
            width, (values, lengths) = 1 + node_count(kind), card.rows(whole=True)
            if KINDS[kind][0] < 2 and (lengths >= width).all():  # a beam may add a direction
                table = padded(values, lengths, width)
            elif len(values) % width or (starts(lengths) % width + lengths > width).any():
                raise Unusable(
                    f"a {kind} cell does not have {width - 1} nodes, so its TYPE is wrong "
                    "or the file is truncated"
                )
            else:  # an element may take several lines
                table = values.reshape(-1, width)
            nodes = start + find(table[:, 1:])[:, _ORDERS.get(kind, slice(None))]
            scope.extend(card, "ELSET", sets.add_elements(kind, nodes))
            labels.append(table[:, 0])
    scope.numbers["ELSET"] = Numbering(np.concatenate(labels), "element"), first
