"""Means and energies along a run in time, or along a hysteresis loop."""

import csv
import os
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np

from gfe_geom.forms.form import Energy
from gfe_geom.functions.classes import GFEFunction
from gfe_geom.models.magnets.cells import mean
from gfe_geom.models.magnets.densities import materials_of
from gfe_geom.models.magnets.fields import energies
from gfe_geom.problems.minimize import minimize
from gfe_geom.runtime.aliases import Array
from gfe_geom.runtime.atomic import replacing
from gfe_geom.solvers.progress import progress_bar

Row = tuple[dict[str, float], Energy, GFEFunction]  # the first columns, an energy, a state


class Table(dict[str, Array]):
    """Columns by name. `u` is the last state, and `states` those of all rows of a loop."""

    u: GFEFunction
    states: list[GFEFunction]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a line of names and then the rows, with all digits."""
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self)
            writer.writerows(zip(*(np.asarray(c).tolist() for c in self.values()), strict=True))


def _tabulated(rows: Iterator[Row], keep: bool) -> Table:
    """Whatever stops it gets the rows so far as its attribute `table`."""
    table, found = Table(), []
    table.states = []
    try:
        for first, magnet, m in rows:
            parts = energies(magnet, m)
            means = dict(zip(("mx", "my", "mz"), mean(magnet, m), strict=True))
            parts = {f"E_{name}": value for name, value in parts.items()}
            found.append(first | means | {"E": sum(parts.values())} | parts)
            table.u = m
            table.states += [m] * keep
    except BaseException as error:
        if found:
            vars(error)["table"] = table
            error.add_note(f"The first {len(found)} rows are in this exception's table.")
        raise
    finally:
        for name in found[0] if found else ():
            table[name] = np.array([row[name] for row in found])
    return table


def against_time(magnet: Energy, states: Iterable[GFEFunction], times: Any) -> Table:
    if not isinstance(states, Iterable):
        raise TypeError("table takes a sequence of states, such as the result of evolve.")
    if times is None and not hasattr(states, "t"):
        raise TypeError("Give the times of these states. Only the result of evolve knows its own.")
    if times is not None and (times := np.asarray(times, float)).ndim != 1:
        raise ValueError("times must be a sequence of numbers, one for each state.")

    def rows() -> Iterator[Row]:
        count = 0
        for count, m in enumerate(states, 1):
            if times is not None and count > len(times):
                raise ValueError(f"There are more states than the {len(times)} times.")
            t = float(states.t if times is None else times[count - 1])  # type: ignore[attr-defined]
            yield {"t": t}, magnet.bind(t=t), m
        if not count:
            raise ValueError("There are no states. The result of evolve can be read only once.")
        if times is not None and count < len(times):
            raise ValueError(f"There are {count} states, but {len(times)} times.")

    return _tabulated(rows(), keep=False)


def _path(field: Any, steps: int) -> Array:
    """The fields ``(k, 3)`` of a loop to ±`field`, or those that were listed."""
    fields = np.asarray(field, float)
    if fields.ndim not in (1, 2) or fields.shape[-1] != 3 or not np.isfinite(fields).all():
        raise ValueError("field must be a finite vector of 3 components, or a list (k, 3) of them.")
    if not fields.any():
        raise ValueError("field is zero, so there is no loop.")
    if not isinstance(steps, Integral) or steps < 1:
        raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}.")
    down = np.linspace(1, -1, steps + 1)
    return fields if fields.ndim == 2 else np.outer(np.r_[down, -down[1:]], fields)


def hysteresis(
    magnet: Energy, m: GFEFunction, field: Any, steps: int, fixed: Any, progress: bool | None
) -> Table:
    fields = _path(field, steps)
    axis = fields[np.linalg.norm(fields, axis=1).argmax()]
    axis = axis / np.linalg.norm(axis)
    zeeman = [(each, each.integrand.part("zeeman")) for each in materials_of(magnet)]

    def rows(m: GFEFunction) -> Iterator[Row]:
        with progress_bar("hysteresis", progress, len(fields)) as bar:
            for h in fields:
                whole = sum((Energy(f, applied_field=h).over(each) for each, f in zeeman), magnet)
                m = minimize(whole, m, fixed, progress=False).u
                bar.update()
                along = {"H": h @ axis, "m": mean(magnet, m) @ axis}
                yield along | dict(zip(("Hx", "Hy", "Hz"), h, strict=True)), whole, m

    return _tabulated(rows(m), keep=True)
