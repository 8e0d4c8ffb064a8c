"""Arrays of which only the distinct entries that are not constant are stored."""

from functools import cache
from typing import NamedTuple

import numpy as np

from gfe_geom.compiler.expressions import Expr, Scalar, scalar
from gfe_geom.runtime.aliases import Array


class Structure:
    """Which slot holds each entry, or which constant it is. Equal structures are one object."""

    def __init__(self, shape: tuple[int, ...], slots: Array, constants: Array) -> None:
        self.shape, self.slots, self.constants = shape, slots, constants

    def spread(self, stored: Array) -> Array:
        """All entries, from the expressions of the slots."""
        entries = self.constants.astype(object)
        entries[self.slots >= 0] = stored[self.slots[self.slots >= 0]]
        return entries.reshape(self.shape)


@cache
def _structure(shape: tuple[int, ...], slots: bytes, constants: bytes) -> Structure:
    return Structure(shape, np.frombuffer(slots, np.int64), np.frombuffer(constants))


def pack(entries: Array, summed: bool) -> tuple[Structure, list[Scalar]]:
    """The structure of an array of scalars, and its slots. Only zero is constant in a sum."""
    stored: dict[Scalar, int] = {}
    slots, constants = np.full(entries.size, -1, np.int64), np.zeros(entries.size)
    for index, entry in enumerate(map(scalar, entries.flat)):
        if type(entry) is Expr or (summed and entry != 0):
            slots[index] = stored.setdefault(entry, len(stored))
        else:
            constants[index] = entry + 0.0
    return _structure(entries.shape, slots.tobytes(), constants.tobytes()), list(stored)


class Packed(NamedTuple):
    """An array ``(..., *structure.shape, L)``, whose `data` has the shape ``(..., slots, L)``.

    A program that is given one is compiled for its structure, and so skips its zeros.
    """

    data: Array
    structure: Structure

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-2], *self.structure.shape, self.data.shape[-1])


def dense(array: Array | Packed) -> Array:
    """An ordinary array."""
    if not isinstance(array, Packed):
        return array
    data, structure = array
    entries = np.empty((*data.shape[:-2], len(structure.slots), data.shape[-1]))
    entries[...] = structure.constants[:, None]
    entries[..., structure.slots >= 0, :] = data[..., structure.slots[structure.slots >= 0], :]
    return entries.reshape(array.shape)
