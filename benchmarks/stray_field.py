"""The cost of the stray field at ten times the nodes, and standard problems 2, 3 and 5, finely.

python benchmarks/stray_field.py [scaling] [standard]
"""

import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from harness import hardware, in_new_process, print_table

sys.path.insert(0, str(Path(__file__).parents[1]))

import gfe_geom as gfe
from gfe_geom.forms.actions import NodalContext
from gfe_geom.forms.form import terms_of
from gfe_geom.functions.classes import state_of
from gfe_geom.runtime.threads import serial_blas
from validation import magnets, stray

SHAPES = {
    "Film": ([199, 49], [631, 157]),
    "Cube": ([21] * 3, [46] * 3),
    "Plate": ([57, 57, 2], [182, 182, 2]),
}
MOST_GROWTH, MOST_MEMORY = 25, 4


def measure(cells):
    """CPU seconds for the set-up and for one evaluation, and the most GB that they allocate."""
    gfe.set_num_threads(1)

    def prepared(cells):
        space = stray.space_on(stray.box(5e-9 * np.array(cells), cells))
        term = terms_of(stray.permalloy(thickness=3e-9 if len(cells) == 2 else None))[-1]
        m = state_of(stray.along(space, [1, 2, 3]))
        return partial(term.function, m.values, NodalContext(m.space, term.coefficients, {})), m

    field, m = prepared([12] * len(cells))
    field()  # compiles the kernels
    field, m = prepared(cells)
    tracemalloc.start()
    begin = time.process_time()
    field()
    set_up, peak = time.process_time() - begin, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    with serial_blas():  # as in a solver; else the CPU time counts BLAS's idle threads
        for _ in range(10):
            begin = time.process_time()
            field()
            times.append(time.process_time() - begin)
    return {"nodes": m.space.count, "costs": [set_up, 1e3 * min(times), peak / 1e9]}


def scaling():
    """Whether every cost stays within its bound."""
    rows, good = [], True

    def add(name, run):
        costs = (f"{cost:.3g}" for cost in (*run["costs"], run["memory"]))
        rows.append((name, f"{run['nodes']:,}", *costs))

    add("Film of standard problem 4", in_new_process(measure, [100, 25]))
    for name, sizes in SHAPES.items():
        small, large = (in_new_process(measure, cells) for cells in sizes)
        growth = np.divide(large["costs"], small["costs"])
        add(name, small)
        add(name, large)
        ratios = (f"× {each:.1f}" for each in (large["nodes"] / small["nodes"], *growth))
        rows.append((f"{name}: growth", *ratios, ""))
        good &= growth.max() <= MOST_GROWTH and large["memory"] <= MOST_MEMORY
    print_table(["Mesh", "Nodes", "Set-up, s", "Field, ms", "Memory, GB", "Process, GB"], rows)
    return good


def standard():
    """Whether problems 2 and 3 come within 1% of the published values, and 5 within 0.005."""
    found = np.r_[stray.problem_2(60), stray.crossing(24)]
    published = np.r_[stray.REMANENCE, stray.CROSSING, stray.CROSSING_ENERGY]
    names = "2, 300 × 60: mₓ", "2: mᵧ", "3, 24³: side", "3: energy"
    rows = [(n, f"{a:.4f}", b) for n, a, b in zip(names, found, published, strict=True)]
    mean = magnets.problem_5(100)
    pairs = zip("xyz", mean, magnets.VORTEX_MEAN, strict=True)
    rows += [(f"5, 100 × 100: mean along {axis}", f"{a:.4f}", b) for axis, a, b in pairs]
    print_table(["Standard problem", "Computed", "Published"], rows)
    return np.allclose(found, published, rtol=0.01) and np.allclose(
        mean, magnets.VORTEX_MEAN, 0, 5e-3
    )


if __name__ == "__main__":
    print(hardware().split(",")[0], end=", one thread\n\n")
    jobs = [job for job in (scaling, standard) if job.__name__ in sys.argv or len(sys.argv) == 1]
    results = [job() for job in jobs]
    sys.exit(0 if all(results) else "A bound is missed.")
