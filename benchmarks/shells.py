"""The cost of a shell's load path, and of a shell with ten times the unknowns.

python benchmarks/shells.py
"""

import sys
import time
import tracemalloc
from pathlib import Path
from unittest.mock import patch

from harness import hardware, in_new_process, print_table

sys.path.insert(0, str(Path(__file__).parents[1]))

import gfe_geom as gfe
from gfe_geom.linear.fronts import Fronts
from gfe_geom.linear.plan import Plan
from validation import shells

CELLS = {"DirectorShell": (22, 70), "CosseratShell": (20, 64)}  # along each side of the hemisphere
MOST_FACTORISATIONS, MOST_TIME, MOST_MEMORY = 150, 25, 15


def factorisations(name):
    """Every one up to the hinged roof's second limit point, even if it fails or only counts."""
    with (
        patch.object(Plan, "cholesky", autospec=True, side_effect=Plan.cholesky) as cholesky,
        patch.object(Plan, "lu", autospec=True, side_effect=Plan.lu) as lu,
        patch.object(
            Fronts, "negative_eigenvalues", autospec=True, side_effect=Fronts.negative_eigenvalues
        ) as inertia,
    ):
        path = shells.hinged_roof(getattr(gfe.models, name), 8)
        limits = (point for point, _ in path if point.kind == "limit")
        next(limits), next(limits)
    return cholesky.call_count + lu.call_count + inertia.call_count


def measure(name, cells):
    """CPU seconds and the most GB allocated, from the mesh to the solution."""
    gfe.set_num_threads(1)

    def solve(cells):
        return shells.hemisphere(getattr(gfe.models, name), cells, shares=shells.SHARES[:1])

    solve(16)  # compiles
    begin = time.process_time()
    solve(cells)
    seconds = time.process_time() - begin
    tracemalloc.start()
    solve(cells)
    return {"seconds": seconds, "allocated": tracemalloc.get_traced_memory()[1] / 1e9}


def main():
    print(hardware().split(",")[0], end=", one thread\n\n")
    rows, passed = [], True
    for (name, sizes), dim in zip(CELLS.items(), (5, 6), strict=True):
        small, large = (in_new_process(measure, name, cells) for cells in sizes)
        slower, larger = (large[key] / small[key] for key in ("seconds", "allocated"))
        count = factorisations(name)
        passed &= count <= MOST_FACTORISATIONS and slower <= MOST_TIME and larger <= MOST_MEMORY
        rows.append(
            [
                f"`{name}`",
                count,
                " and ".join(f"{dim * (2 * cells + 1) ** 2:,}" for cells in sizes),
                f"{small['seconds']:.2g} and {large['seconds']:.3g}: {slower:.1f} ×",
                f"{small['allocated']:.2g} and {large['allocated']:.2g}: {larger:.1f} ×",
            ]
        )
    print_table(["Model", "Factorisations", "Unknowns", "Time, s", "Memory, GB"], rows)
    if not passed:
        sys.exit("A shell is over its limit of factorisations, time or memory.")


if __name__ == "__main__":
    main()
