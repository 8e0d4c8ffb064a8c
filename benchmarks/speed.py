"""gfe_geom against NGSolve and against its own parts, as ratios within one run: `make bench`."""

import importlib.util
import os
import subprocess
import sys
import tempfile

import peers
from harness import fastest, hardware, in_new_process, print_table
from problems import grid, target

SIZES = {1: 256, 2: 128}  # cells along a side, by order
RULES = ("projection", "geodesic")


def make_space(mesh, manifold, order, rule):
    import skfem

    import gfe_geom as gfe

    element = (skfem.ElementTriP1, skfem.ElementTriP2)[order - 1]()
    return gfe.GFESpace(skfem.Basis(mesh, element, intorder=2 * order), manifold, rule)


def assembly(name, order, rule, own_density=False):
    """One gradient and one Hessian, of a function that has not been seen before."""
    import autograd.numpy as np

    import gfe_geom as gfe

    energy = gfe.models.Harmonic()
    if own_density:
        energy = gfe.Energy(lambda u, w: 0.5 * np.sum(u.grad**2, axis=(0, 1)))
    manifold, field = target(name)
    space = make_space(grid(SIZES[order]), manifold, order, rule)
    functions = [space.function(field(space.nodes + shift / 100)) for shift in range(8)]

    def work():
        u = functions.pop()
        energy.gradient(u)
        energy.hessian(u)

    return {"seconds": fastest(work, len(functions))[0]}


def whole_solve(cells):
    """Everything after the mesh is made. A small solve comes first, to load the kernels."""
    import gfe_geom as gfe

    manifold, field = target("S2")

    def solve(mesh):
        space = make_space(mesh, manifold, 1, "projection")
        return gfe.minimize(gfe.models.Harmonic(), space.interpolate(field), space.boundary_nodes())

    solve(grid(8))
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


def main():
    rows, missed = [], []

    def report(what, figures, value, bound):
        rows.append(
            [what, figures, f"{value:.2f}", f"{bound:.3g}", "yes" if value <= bound else "NO"]
        )
        missed.append(value > bound)

    def ratio(what, ours, theirs, bound):
        ours, theirs = ours["seconds"], theirs["seconds"]
        report(what, f"{ours:.3g} s / {theirs:.3g} s", ours / theirs, bound)

    print(hardware(), end="\n\n")
    sphere = {(p, rule): in_new_process(assembly, "S2", p, rule) for p in SIZES for rule in RULES}
    small = in_new_process(whole_solve, 256)
    if importlib.util.find_spec("ngsolve"):
        for order, cells in SIZES.items():
            theirs = in_new_process(peers.ngsolve_assembly, cells, order)
            for rule, bound in zip(RULES, (1, 2.5), strict=True):
                ratio(f"Assembly, P{order}, {rule} / NGSolve", sphere[order, rule], theirs, bound)
        theirs = in_new_process(peers.ngsolve_solve, 256)
        ratio("Whole solve, 256² / NGSolve", small, theirs, 1 / 3)
        print(f"Energy on 256²: {small['energy']:.8f}, and {theirs['energy']:.8f} in NGSolve\n")
    else:
        print("NGSolve is not installed, so its rows are left out.\n")
    large = in_new_process(whole_solve, 1024)
    report("Whole solve, 1024²: peak memory in GB", "", large["memory"], 4)
    ratio("Whole solve, 1024² / 256²", large, small, 22)
    ratio("Whole solve, 1024² / Poisson", large, in_new_process(peers.poisson_solve, 1024), 10)
    for order in SIZES:
        own = in_new_process(assembly, "S2", order, "projection", True)
        ratio(f"Own density, P{order} / built-in", own, sphere[order, "projection"], 3)
    for name in ("SO3", "H2", "RP2"):
        for (order, rule), theirs in sphere.items():
            ratio(
                f"{name}, P{order}, {rule} / S2",
                in_new_process(assembly, name, order, rule),
                theirs,
                4,
            )
    loaded, compiled = compiled_by_second_demo()
    report("Kernels that a second demo compiles", f"{loaded} loaded", compiled, 0)
    print_table(["Row", "Measured", "Value", "Bound", "Holds"], rows)
    return any(missed)


if __name__ == "__main__":
    sys.exit(main())
