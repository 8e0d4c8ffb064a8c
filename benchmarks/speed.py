"""gfe_geom against NGSolve and against its own parts, as ratios within one run: `make bench`."""

import importlib.util
import itertools
import math
import os
import subprocess
import sys
import tempfile

import peers
from harness import fastest, hardware, in_new_process, print_table
from problems import grid, target

SIZES = {1: 256, 2: 128}  # cells along a side, by order
RULES = ("projection", "geodesic")
OTHERS = ("SO3", "H2", "RP2")
ROUNDS = 3


def make_space(mesh, manifold, order, rule):
    import skfem

    import gfe_geom as gfe

    element = (skfem.ElementTriP1, skfem.ElementTriP2)[order - 1]()
    return gfe.GFESpace(skfem.Basis(mesh, element, intorder=2 * order), manifold, rule)


def assemblies():
    """One gradient and one Hessian of a new function, for each case in turn, three times over."""
    import autograd.numpy as np

    import gfe_geom as gfe

    own = gfe.Energy(lambda u, w: 0.5 * np.sum(u.grad**2, axis=(0, 1)))
    cases = {}
    for name, order, rule in itertools.product(("S2", *OTHERS), SIZES, RULES):
        manifold, field = target(name)
        space = make_space(grid(SIZES[order]), manifold, order, rule)
        cases[f"{name}, P{order}, {rule}"] = gfe.models.Harmonic(), space, field
        if (name, rule) == ("S2", "projection"):
            cases[f"Own density, P{order}"] = own, space, field
    times = dict.fromkeys(cases, math.inf)
    for shift, (case, (energy, space, field)) in itertools.product(range(3), cases.items()):
        u = space.function(field(space.nodes + shift / 100))
        seconds, _ = fastest(lambda e=energy, u=u: (e.gradient(u), e.hessian(u)), 1)
        times[case] = min(times[case], seconds)
    return times


def whole_solve(cells):
    """Everything after the mesh is made. One with the same kernels comes first, to load them."""
    import gfe_geom as gfe

    manifold, field = target("S2")

    def solve(mesh):
        space = make_space(mesh, manifold, 1, "projection")
        start = space.interpolate(field)
        return gfe.minimize(gfe.models.Harmonic(), start, space.boundary_nodes())

    solve(grid(200))
    mesh = grid(cells)
    seconds, result = fastest(lambda: solve(mesh), 1)
    return {"seconds": seconds, "energy": result.energy}


def compiled_by_second_demo():
    """The number of kernels that the demo loads and compiles, once it has run before."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
        for _ in range(2):
            log = subprocess.check_output(
                [sys.executable, "-m", "gfe_geom"], cwd=folder, env=environment, text=True
            )
    return log.count("data loaded"), log.count("data saved")


def measure(with_ngsolve):
    """One round: the time of each job in seconds, and the peak memory of the large solve."""
    times = in_new_process(assemblies)
    for order, cells in SIZES.items() if with_ngsolve else ():
        times[f"NGSolve, P{order}"] = in_new_process(peers.ngsolve_assembly, cells, order)[
            "seconds"
        ]
    small = in_new_process(whole_solve, 256)
    if with_ngsolve:
        theirs = in_new_process(peers.ngsolve_solve, 256)
        if not math.isclose(small["energy"], theirs["energy"], rel_tol=1e-8):
            raise RuntimeError(f"The energies differ: {small['energy']} and {theirs['energy']}.")
        times["NGSolve's solve"] = theirs["seconds"]
    large = in_new_process(whole_solve, 1024)
    times["Poisson on 1024²"] = in_new_process(peers.poisson_solve, 1024)["seconds"]
    return times | {"Solve on 256²": small["seconds"], "Solve on 1024²": large["seconds"]}, large[
        "memory"
    ]


def bounds():
    """Each row: our job, the job that it is compared with, and the bound of their ratio."""
    for order, (rule, bound) in itertools.product(SIZES, zip(RULES, (1, 2.5), strict=True)):
        yield f"S2, P{order}, {rule}", f"NGSolve, P{order}", bound
    yield "Solve on 256²", "NGSolve's solve", 1 / 3
    yield "Solve on 1024²", "Solve on 256²", 22
    yield "Solve on 1024²", "Poisson on 1024²", 10
    for order in SIZES:
        yield f"Own density, P{order}", f"S2, P{order}, projection", 3
    for name, order, rule in itertools.product(OTHERS, SIZES, RULES):
        yield f"{name}, P{order}, {rule}", f"S2, P{order}, {rule}", 4


def main():
    with_ngsolve = importlib.util.find_spec("ngsolve") is not None
    print(
        hardware() + ("" if with_ngsolve else "; without NGSolve, so its rows are left out"),
        end="\n\n",
    )
    # A shared machine's speed drifts, so the jobs take turns and each keeps its best time.
    rounds, memories = zip(*(measure(with_ngsolve) for _ in range(ROUNDS)), strict=True)
    best = {job: min(times[job] for times in rounds) for job in rounds[0]}
    rows = [
        (ours, theirs, f"{best[ours]:.3g} / {best[theirs]:.3g}", best[ours] / best[theirs], bound)
        for ours, theirs, bound in bounds()
        if theirs in best
    ]
    loaded, compiled = compiled_by_second_demo()
    rows.append(("Peak memory on 1024², GB", "", "", max(memories), 4))
    rows.append(
        (f"Kernels that a second demo compiles, of {loaded + compiled}", "", "", compiled, 0)
    )
    print_table(
        ["Job", "Against", "Seconds", "Value", "Bound", "Holds"],
        [
            (*words, f"{value:.2f}", f"{bound:.3g}", "yes" if value <= bound else "NO")
            for *words, value, bound in rows
        ],
    )
    return any(value > bound for *_, value, bound in rows)


if __name__ == "__main__":
    sys.exit(main())
