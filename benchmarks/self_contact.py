"""The cost of self-contact under refinement, and of ipctk's safe step if it is installed.

The rod is a ply of two helices that touch all along, with cells of two radii. Its step moves it by
a tenth of its length along its axis, and presses the strands together.
"""

import time

import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean

import gfe_geom as gfe
from gfe_geom.functions.classes import inner
from gfe_geom.runtime.threads import serial_blas


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def ply(cells):
    """Two strands of the radius one, and a step ``(n, 3)`` of their nodes."""
    s = np.arange(cells // 2 + 1) * 2.0
    mesh = skfem.MeshLine1(
        np.r_[s, -10 - s][None],
        np.delete(np.arange(cells + 1) + [[0], [1]], cells // 2, axis=1),
    )
    space = gfe.GFESpace.lagrange(mesh, Euclidean(3), order=2)
    x = space.nodes[0]
    z = np.where(x < 0, -10 - x, x)
    side = np.where(x < 0, -0.999, 0.999)
    values = np.c_[side * np.cos(0.3 * z), side * np.sin(0.3 * z), z]
    return space.function(values), values * [-0.8, -0.8, 0] + [0, 0, z.max() / 10]


def by_ipctk(u, steps):
    """The seconds for a collision-free step of the chords between the nodes, or None."""
    try:
        import ipctk
    except ImportError:
        return None
    first, last, middle = inner(u.space).numbering.layouts[0].cell_nodes[0]
    edges = np.r_[np.c_[first, middle], np.c_[middle, last]]
    mesh = ipctk.CollisionMesh(u.values, edges)
    options = {"min_distance": 0.5, "narrow_phase_ccd": ipctk.AdditiveCCD()}
    return seconds(
        lambda: ipctk.compute_collision_free_stepsize(mesh, u.values, u.values + steps, **options)
    )


def main():
    print("| Cells | Gaps | Hessians | Safe step | Safe step by ipctk |\n|---|---|---|---|---|")
    for cells in (250, 1000, 4000):
        print(f"| {cells} | {' | '.join(measure(cells))} |", flush=True)


def measure(cells):
    u, steps = ply(cells)
    state = inner(u)
    rows = gfe.SelfContact(u, 1.0)._discretised(state)  # noqa: SLF001
    found = rows.gaps(state)
    keys = found.keys[found.values < 0]
    times = [
        seconds(lambda: rows.gaps(state)),
        seconds(lambda: rows.curvature(state, keys, np.ones(len(keys)))),
        seconds(lambda: rows.reach(state, steps)),
        by_ipctk(u, steps),
    ]
    return ["" if each is None else f"{1e3 * each:.0f} ms" for each in times]


if __name__ == "__main__":
    with serial_blas():  # as in a solver; else the CPU time counts BLAS's idle threads
        main()
