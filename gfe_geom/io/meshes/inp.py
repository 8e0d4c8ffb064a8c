"""Abaqus input files: meshio reads each block of nodes and of elements.

It is given one block at a time, since of a whole file it keeps the last block of nodes only. Sets
are read here, since it gives them to the wrong elements and ignores surfaces and instances.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from meshio.abaqus import _abaqus

from .guard import Lookup, guarded
from .inp_cards import Card, cards, fields, meshed_part, placed
from .raw import KINDS, Numbering, RawMesh, by_value, node_count
from .shapes import shape_name
from .source import TRUNCATED, Limit, Unusable, decode_name, numbers

# Each family of element types, with the kind for the number that follows its prefix. meshio's
# table lacks common types such as CPE4 and CPS6.
_FAMILIES = {
    "(?:[DA]?C|DCC|EMC|Q)3D": {
        4: "tetra",
        5: "pyramid",
        6: "wedge",
        8: "hexahedron",
        10: "tetra10",
        15: "wedge15",
        20: "hexahedron20",
        27: "hexahedron27",
    },
    "CPS|CPEG?|CG?AX|(?:[DA]C|DCC|EMC)2D|[DA]CAX|(?:SF)?M3D|R3D|STRI|D?S": {
        3: "triangle",
        4: "quad",
        6: "triangle6",
        65: "triangle6",
        8: "quad8",
        9: "quad9",
    },
    "T[23]D|[DA]C1D|R2D": {2: "line", 3: "line3"},
    "B[23]|PIPE[23]": {1: "line", 2: "line3", 3: "line"},
}
_ATTACHMENTS = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP")
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_FORTRAN = bytes.maketrans(b"dD_", b"eE?")  # Python would read 1_0 as 10

Sets = dict[bytes, list[np.ndarray]]


def read(data: bytes, path: Path, limit: Limit) -> RawMesh:
    """Read a ``.inp`` file."""
    part, assembly, instance = meshed_part(list(cards(data, path, limit)))
    model = _Model(limit)
    for card in part:
        if card.keyword in _GENERATORS and card.data.strip():
            raise Unusable(f"*{card.keyword} is unsupported; write out its nodes and elements")
    model.read_nodes([card for card in part if card.keyword == "NODE"])
    model.read_elements([card for card in part if card.keyword == "ELEMENT"])
    model.read_sets(part)
    if instance is not None:
        model.mesh.points = placed(model.mesh.points, instance)
        model.qualify(assembly, instance.options["NAME"])
        model.read_sets(assembly)
    model.name_groups()
    return model.mesh


def _kind(element_type: str) -> str:
    for prefix, kinds in _FAMILIES.items():
        if (match := re.match(rf"(?:{prefix})(\d+)", element_type)) and int(match[1]) in kinds:
            return kinds[int(match[1])]
    return "vertex" if _ATTACHMENTS.match(element_type) else f"Abaqus type {element_type[:20]}"


def _rows(data: bytes) -> Iterator[list[str]]:
    """Yield the fields of each data line. Abaqus takes an empty one for 0; meshio fails on it."""
    for line in data.translate(_FORTRAN).decode(errors="replace").split("\n"):
        if line := line.rstrip(", \t"):
            yield [word.strip() or "0" for word in line.split(",")]


def _node_lines(data: bytes) -> io.StringIO:
    """Give each node three coordinates, since meshio needs as many on every line."""
    lines = []
    for row in _rows(data):
        if len(row) not in (2, 3, 4, 7):  # seven with a normal
            raise Unusable(f"{TRUNCATED}: a node does not have one to three coordinates")
        lines.append(",".join([*row, "0", "0"][:4]))
    return io.StringIO("\n".join(lines))


def _element_lines(data: bytes, kind: str) -> tuple[io.StringIO, int]:
    """Put each cell on one line, and count them. meshio lets a short cell run on into the next."""
    lines, cell, width = [], [], 1 + node_count(kind)
    for row in _rows(data):
        cell += row[:width] if KINDS[kind][0] < 2 else row  # a beam may add a direction
        if len(cell) == width:
            lines.append(",".join(cell))
            cell = []
    if cell:
        raise Unusable(f"{TRUNCATED}: a {kind} cell does not have {width - 1} nodes")
    return io.StringIO("\n".join(lines)), len(lines)


def _labels(found: dict[int, int], count: int, what: str) -> np.ndarray:
    """Return the numbers of a block. Of a number that is used twice, meshio keeps the last."""
    if len(found) < count:
        twice = next(label for row, (label, last) in enumerate(found.items()) if row != last)
        raise Unusable(f"{what} {twice} is defined twice")
    return np.array(list(found), np.int64)


class _Model:
    """Sets hold the file's own numbers, under names in capitals: Abaqus ignores case."""

    def __init__(self, limit: Limit) -> None:
        self.limit, self.mesh = limit, RawMesh()
        self.sets: dict[str, Sets] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
        self.spelling: dict[bytes, bytes] = {}
        self.internal: set[bytes] = set()
        self.faces: list[tuple[str, str, np.ndarray]] = []

    def extend(self, card: Card, option: str, labels: np.ndarray) -> None:
        if name := card.options.get(option):
            self.limit.spend(labels.nbytes)
            self.sets[option][name.upper()].append(labels)
            self.spelling.setdefault(name.upper(), name)
            if "INTERNAL" in card.options:
                self.internal.add(name.upper())

    def members(self, option: str, word: bytes) -> np.ndarray:
        """Return the numbers that a set's name, or a single number, stands for."""
        for name in (word.upper(), word.upper().partition(b".")[2]):  # "instance.set"
            if name in self.sets[option]:
                self.limit.spend(sum(labels.nbytes for labels in self.sets[option][name]))
                return np.concatenate(self.sets[option][name])
            if name.isdigit():
                return np.array([int(name)], np.int64)
        raise Unusable(f"it refers to the set {decode_name(word)[:80]!r}, which is not defined")

    def read_nodes(self, deck: list[Card]) -> None:
        if not deck:
            raise Unusable("it has no *Node, so it is truncated or is not an Abaqus mesh")
        points, labels = [], []
        for card in deck:
            if card.options.get("SYSTEM", b"R").upper() != b"R":
                raise Unusable("its nodes are not in Cartesian coordinates; convert them")
            block, found, _ = _abaqus._read_nodes(_node_lines(card.data))
            points.append(block.reshape(-1, 3))
            labels.append(_labels(found, len(block), "node"))
            self.extend(card, "NSET", labels[-1])
        self.mesh.points, self.node_labels = np.concatenate(points), np.concatenate(labels)
        self.node = Numbering(self.node_labels, "node")

    def read_elements(self, deck: list[Card]) -> None:
        self.kinds: list[str] = []
        index = [np.empty((0, 3), np.int64)]
        reader = guarded(_abaqus, abaqus_to_meshio_type={kind: kind for kind in KINDS})
        unchanged = Lookup(int)  # `self.node` names a node that is missing
        for card in deck:
            kind = _kind(card.options["TYPE"].decode().upper())
            lines, count = _element_lines(card.data, kind)
            _, nodes, found, _, _ = reader._read_cells(lines, {"TYPE": kind}, unchanged)
            nodes = self.node(nodes.reshape(count, node_count(kind)))
            rows = self.mesh.add(kind, nodes[:, _ORDERS.get(kind, slice(None))])
            labels = _labels(found, count, "element")
            if kind not in self.kinds:
                self.kinds.append(kind)
            index.append(np.c_[labels, np.full(len(rows), self.kinds.index(kind)), rows])
            self.extend(card, "ELSET", labels)
        labels, self.kind_of, self.row_of = np.concatenate(index).T
        self.element = Numbering(labels, "element")

    def cells(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        found = self.element(labels)
        return [(self.kinds[k], self.row_of[found[at]]) for k, at in by_value(self.kind_of[found])]

    def read_sets(self, deck: list[Card]) -> None:
        for card in deck:
            if card.keyword in self.sets:
                self.extend(card, card.keyword, self.listed(card))
        for card in deck:
            if card.keyword == "SURFACE" and "INTERNAL" not in card.options:
                self.read_surface(card)

    def listed(self, card: Card) -> np.ndarray:
        """Return the numbers in a *Nset or *Elset."""
        found = [np.empty(0, np.int64)]
        if "GENERATE" in card.options:
            known = (self.node if card.keyword == "NSET" else self.element).labels
            for row in _rows(card.data):
                first, last, step = np.array([*row, "0", "0"][:3], np.int64)
                inside = known[
                    np.searchsorted(known, first) : np.searchsorted(known, last, "right")
                ]
                self.limit.spend(inside.nbytes)
                found.append(inside[(inside - first) % (step or 1) == 0])
        elif card.keyword == "NSET" and "ELSET" in card.options:
            for kind, rows in self.cells(self.members("ELSET", card.options["ELSET"])):
                found.append(self.node_labels[self.mesh.cells(kind)[rows].ravel()])
        elif re.search(rb"[^\d\s,]", card.data):
            words = fields(card.data.replace(b"\n", b","))
            found += [self.members(card.keyword, word) for word in words]
        else:
            found.append(numbers(card.data.replace(b",", b" "), np.int64))
        return np.concatenate(found)

    def read_surface(self, card: Card) -> None:
        """Add the faces of elements that a *Surface lists, as cells of its name."""
        if card.options.get("TYPE", b"ELEMENT").upper() != b"ELEMENT":
            return
        name, faces = decode_name(card.options["NAME"]), defaultdict(list)
        for words in map(fields, card.data.split(b"\n")):
            if len(words) > 1 and re.fullmatch(rb"[SEse][1-6]", words[1]):
                faces[int(words[1][1:]) - 1].append(self.members("ELSET", words[0]))
        for face, labels in faces.items():
            for kind, rows in self.cells(np.concatenate(labels)):
                corners = list(map(int, _FACES[shape_name(kind)].split()[face]))
                facet = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
                self.faces.append((name, facet, self.mesh.cells(kind)[rows][:, corners]))

    def qualify(self, assembly: list[Card], instance: bytes) -> None:
        """Rename a part's set to "instance.set" where the assembly has one of the same name."""
        names = {card.options.get(card.keyword, b"").upper() for card in assembly}
        for name in names & set(self.spelling):
            longer = instance + b"." + self.spelling.pop(name)
            self.spelling[longer.upper()] = longer
            if name in self.internal:
                self.internal.add(longer.upper())
            for sets in self.sets.values():
                if name in sets:
                    sets[longer.upper()] = sets.pop(name)

    def name_groups(self) -> None:
        for name, facet, nodes in self.faces:
            self.mesh.groups.append((name, facet, self.mesh.add(facet, nodes)))
        for option, sets in self.sets.items():
            for key, labels in sets.items():
                if key in self.internal:
                    continue
                name = decode_name(self.spelling[key])
                if option == "NSET":
                    self.mesh.node_sets[name] = self.node(np.concatenate(labels))
                else:
                    self.mesh.groups += [(name, *c) for c in self.cells(np.concatenate(labels))]
