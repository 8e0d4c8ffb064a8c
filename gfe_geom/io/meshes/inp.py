"""Abaqus input files: nodes, elements, their sets, and surfaces.

meshio 5.3 cannot serve here. It keeps the last block of nodes only, gives sets to the wrong
elements, ignores surfaces and instances, and lacks common element types such as CPE4 and CPS6.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from .inp_cards import Card, cards, fields, meshed_part, placed
from .raw import Numbering, RawMesh, by_value, node_count
from .shapes import shape_name
from .source import TRUNCATED, Limit, Unusable, decode_name, numbers, whole

# Each family of element types, with the kind for the number that follows its prefix.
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


def _table(data: bytes, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """Return all numbers, an empty field counting as 0, and how many stand on each line."""
    lines = [line for whole_line in data.split(b"\n") if (line := whole_line.rstrip(b", \t"))]
    widths = np.array([line.count(b",") + 1 for line in lines], dtype=np.int64)
    values = numbers(re.sub(rb",[ \t]*(?=,)", b",0", b" ".join(lines)).replace(b",", b" "), dtype)
    if len(values) != widths.sum():
        raise Unusable("its numbers are not separated by commas")
    return values, widths


def _leading(values: np.ndarray, widths: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` numbers of each line, padded with 0."""
    present = np.arange(count) < widths[:, None]
    table = np.zeros(present.shape, values.dtype)
    table[present] = values[((np.cumsum(widths) - widths)[:, None] + np.arange(count))[present]]
    return table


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
        tables = []
        for card in deck:
            if card.options.get("SYSTEM", b"R").upper() != b"R":
                raise Unusable("its nodes are not in Cartesian coordinates; convert them")
            values, widths = _table(card.data, float)
            if not np.isin(widths, (2, 3, 4, 7)).all():  # seven with a normal
                raise Unusable(f"{TRUNCATED}: a node does not have one to three coordinates")
            tables.append(_leading(values, widths, 4))
            self.extend(card, "NSET", whole(tables[-1][:, 0]))
        table = np.concatenate(tables)
        self.mesh.points, self.node_labels = table[:, 1:], whole(table[:, 0])
        self.node = Numbering(self.node_labels, "node")

    def read_elements(self, deck: list[Card]) -> None:
        self.kinds: list[str] = []
        index = [np.empty((0, 3), np.int64)]
        for card in deck:
            kind = _kind(card.options["TYPE"].decode().upper())
            width = 1 + node_count(kind)
            values, widths = _table(card.data, np.int64)
            if kind in ("vertex", "line", "line3") and (widths >= width).all():
                values = _leading(values, widths, width).ravel()  # a beam may add a direction
            elif not np.isin(np.arange(width, len(values) + width, width), widths.cumsum()).all():
                raise Unusable(f"{TRUNCATED}: a {kind} cell does not have {width - 1} nodes")
            table = values.reshape(-1, width)
            rows = self.mesh.add(kind, self.node(table[:, 1:])[:, _ORDERS.get(kind, slice(None))])
            if kind not in self.kinds:
                self.kinds.append(kind)
            index.append(np.c_[table[:, 0], np.full(len(rows), self.kinds.index(kind)), rows])
            self.extend(card, "ELSET", table[:, 0])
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
            for first, last, step in _leading(*_table(card.data, np.int64), 3):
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
