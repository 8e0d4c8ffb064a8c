"""The sets and surfaces of Abaqus input files, in instances and in the assembly."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .cursor import integers, padded
from .inp_cards import Card, fields
from .raw import Numbering, RawMesh, by_value
from .shapes import shape_name
from .source import Limit, Unusable, decode_name

_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_NONE = np.empty(0, np.int64)


class Scope:
    """The names of an instance or of the assembly, in capitals, since Abaqus ignores case.

    Attributes
    ----------
    numbers : dict
        For "NSET" and "ELSET": the numbering of the nodes or elements, and the index of the first.
    sets : dict
        Arrays of indices into all nodes or elements of the file, by option and name.
    """

    def __init__(self, name: bytes, limit: Limit) -> None:
        self.name, self.limit = name, limit
        self.numbers = dict.fromkeys(("NSET", "ELSET"), (Numbering(_NONE, "number"), 0))
        self.sets: dict[tuple[str, bytes], list[np.ndarray]] = defaultdict(list)
        self.spelling: dict[bytes, bytes] = {}
        self.internal: set[bytes] = set()

    def extend(self, card: Card, option: str, members: np.ndarray) -> None:
        """Add to the set that a card names, if it names one."""
        surface = card.keyword == "SURFACE"
        if name := card.options.get("NAME" if surface else option):
            key = b"*" + name if surface else name.upper()  # each spelling is its own surface
            self.limit.spend(members.nbytes)
            self.sets[option, key].append(members)
            self.spelling.setdefault(key, name)
            if "INTERNAL" in card.options:
                self.internal.add(key)


class Sets:
    """Reads sets into the groups and node sets of a mesh."""

    def __init__(self, mesh: RawMesh, limit: Limit) -> None:
        self.mesh, self.limit = mesh, limit
        self.instances: dict[bytes, Scope] = {}
        self.assembly = Scope(b"", limit)
        self.element_count = 0
        self._blocks: list[tuple[str, int]] = []  # the kind, and from indices to its rows
        self._ends: list[int] = []

    def scope(self, name: bytes) -> Scope:
        """Begin an instance."""
        if name.upper() in self.instances:
            raise Unusable(f"the instance {decode_name(name)[:80]!r} is defined twice")
        return self.instances.setdefault(name.upper(), Scope(name, self.limit))

    def add_elements(self, kind: str, nodes: np.ndarray) -> np.ndarray:
        """Add cells to the mesh, and return their indices among the elements of all kinds."""
        self._blocks.append((kind, self.mesh.counts.get(kind, 0) - self.element_count))
        self.element_count += len(self.mesh.add(kind, nodes))
        self._ends.append(self.element_count)
        return np.arange(self.element_count - len(nodes), self.element_count)

    def read(self, decks: list[list[Card]], outside: list[Card]) -> None:
        """Read the cards of each instance, then those outside, and name what they define."""
        scopes = [*self.instances.values(), self.assembly]
        for scope, deck in zip(scopes, [*decks, outside], strict=True):
            for card in deck:
                if card.keyword in ("NSET", "ELSET"):
                    scope.extend(card, card.keyword, self._listed(card, scope))
            for card in deck:
                if card.keyword == "SURFACE" and "INTERNAL" not in card.options:
                    self._read_surface(card, scope)
        self._name()

    def _cells(self, elements: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for block, at in by_value(np.searchsorted(self._ends, elements, "right")):
            yield self._blocks[block][0], elements[at] + self._blocks[block][1]

    def _home(self, card: Card, scope: Scope) -> Scope:
        """Return the scope of a card's plain numbers."""
        if scope is not self.assembly:
            return scope
        if card.keyword == "SURFACE" and len(self.instances) == 1:
            return next(iter(self.instances.values()))
        return self.instances.get(card.options.get("INSTANCE", b"").upper(), scope)

    def _numbered(self, option: str, labels: np.ndarray, home: Scope) -> np.ndarray:
        if home is self.assembly:  # its own nodes and elements are reference points and connectors
            return _NONE
        find, start = home.numbers[option]
        return start + find(labels)

    def _members(self, option: str, word: bytes, card: Card, scope: Scope) -> np.ndarray:
        """Return what a number or a set's name stands for, also as "instance.name"."""
        home, name = self._home(card, scope), word.upper()
        places = [(scope, name), (home, name)]
        for dot in re.finditer(rb"\.", name):
            other = self.instances.get(name[: dot.start()].removeprefix(b"ASSEMBLY."))
            if other or scope is not self.assembly:
                places.append((other or home, name[dot.end() :]))
        for place, key in places:
            if (option, key) in place.sets:
                self.limit.spend(sum(members.nbytes for members in place.sets[option, key]))
                return np.concatenate(place.sets[option, key])
        for place, key in places[1:]:
            if key.isdigit():
                return self._numbered(option, integers(key), place)
        if scope is self.assembly and (home is scope or b"." in name) and len(places) == 2:
            return _NONE  # it belongs to something without a mesh
        raise Unusable(f"it refers to the set {decode_name(word)[:80]!r}, which is not defined")

    def _listed(self, card: Card, scope: Scope) -> np.ndarray:
        """Return the members of a *Nset or *Elset."""
        found, option, home = [_NONE], card.keyword, self._home(card, scope)
        known = home.numbers[option][0].labels
        if "GENERATE" in card.options:
            for first, last, step in padded(*card.rows(whole=True), 3):
                inside = known[known.searchsorted(first) : known.searchsorted(last, "right")]
                self.limit.spend(inside.nbytes)
                labels = inside[(inside - first) % (step or 1) == 0]
                found.append(self._numbered(option, labels, home))
        elif option == "NSET" and "ELSET" in card.options:
            for kind, rows in self._cells(
                self._members("ELSET", card.options["ELSET"], card, scope)
            ):
                found.append(self.mesh.cells(kind)[rows].ravel())
        elif re.search(rb"[^\d\s,]", card.data):
            words = fields(card.data.replace(b"\n", b","))
            found += [self._members(option, word, card, scope) for word in words]
        else:
            labels = integers(card.data.replace(b",", b" "))
            defined = np.searchsorted(known, labels) < np.searchsorted(known, labels, "right")
            if not (defined.all() or home is self.assembly or "INTERNAL" in card.options):
                self.mesh.notes.append(
                    f"The set {decode_name(card.option(option))!r} lists {labels[~defined][0]}, "
                    "which is not defined, and is read without such members."
                )
            found.append(self._numbered(option, labels[defined], home))
        return np.concatenate(found)

    def _read_surface(self, card: Card, scope: Scope) -> None:
        """Make a node set of a surface of nodes, and cells of one that lists faces."""
        lines = [words for words in map(fields, card.data.split(b"\n")) if words]
        made_of, faces = card.options.get("TYPE", b"ELEMENT").upper(), defaultdict(list)
        for first, *rest in lines:
            if made_of == b"NODE":
                scope.extend(card, "NSET", self._members("NSET", first, card, scope))
            elif made_of == b"ELEMENT" and rest and re.fullmatch(rb"[SEse][1-6]", rest[0]):
                faces[int(rest[0][1:])].append(self._members("ELSET", first, card, scope))
        for face, elements in faces.items():
            for kind, rows in self._cells(np.concatenate(elements)):
                if not (sides := _FACES.get(shape_name(kind), "").split()):
                    continue  # the skin of a beam
                if face > len(sides):
                    raise Unusable(f"a surface lists face {face} of a {kind} cell, which has none")
                corners = list(map(int, sides[face - 1]))
                facet = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
                nodes = self.mesh.cells(kind)[rows[:, None], corners]
                scope.extend(card, "SURFACE", self.add_elements(facet, nodes))

    def _name(self) -> None:
        """Give an instance's set its plain name, unless the assembly uses that.

        It is then "instance.name". Of several instances it always has that name too. A single
        instance shares the names of surfaces with the assembly.
        """
        taken = {key for (_, key), parts in self.assembly.sets.items() if any(map(len, parts))}
        several = len(self.instances) > 1
        taken = {key for key in taken if several or not key.startswith(b"*")}
        node_sets: dict[str, list[np.ndarray]] = defaultdict(list)
        node_surfaces: dict[str, list[np.ndarray]] = defaultdict(list)
        for scope in [*self.instances.values(), self.assembly]:
            own = scope is not self.assembly
            for (option, key), parts in scope.sets.items():
                if key in scope.internal or not len(members := np.concatenate(parts)):
                    continue
                names = [] if own and key in taken else [scope.spelling[key]]
                if own and (several or key in taken):
                    names.append(scope.name + b"." + scope.spelling[key])
                for name in map(decode_name, names):
                    if option == "NSET":
                        (node_surfaces if key.startswith(b"*") else node_sets)[name].append(members)
                    else:
                        self.mesh.groups += [(name, *cells) for cells in self._cells(members)]
            if own and several and scope.name.upper() not in taken:
                find, start = scope.numbers["ELSET"]
                name = decode_name(scope.name)
                self.mesh.groups += [(name, *cells) for cells in self._cells(start + find.order)]
        self.mesh.node_sets = {k: np.concatenate(v) for k, v in (node_surfaces | node_sets).items()}
