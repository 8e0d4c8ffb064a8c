"""How iteration counts, time and memory grow with the mesh. It also draws docs/scaling.png."""

from pathlib import Path

import numpy as np
import skfem
from harness import fastest, hardware, in_new_process, print_table
from jobs import whole_solve
from problems import directions, grid, target

import gfe_geom as gfe

PICTURE = Path(__file__).parents[1] / "docs" / "scaling.png"
WIDTH = 100e-9  # of the magnetic film


def magnet():
    return gfe.models.Micromagnetics(
        exchange=13e-12, saturation_magnetization=8.6e5, anisotropy=8e5, interfacial_dmi=3e-3
    )


def skyrmion(x):
    radius = np.hypot(*x) + 1e-30
    polar = 2 * np.arctan2(np.sinh(8e-9 / 4e-9), np.sinh(radius / 4e-9))
    return np.column_stack([*(x * np.sin(polar) / radius), np.cos(polar)])


def iterations(problem, cells):
    mesh, order, energy, field = (
        grid(cells),
        1 + (problem == "P2"),
        gfe.models.Harmonic(),
        directions,
    )
    if problem == "tetrahedra":
        mesh = skfem.MeshTet.init_tensor(*[np.linspace(-0.5, 0.5, cells + 1)] * 3)
    if problem == "skyrmion":
        mesh, energy, field = mesh.scaled((WIDTH, WIDTH)), magnet(), skyrmion
    space = gfe.GFESpace.lagrange(mesh, target("S2")[0], order)
    fixed = None if problem == "skyrmion" else space.boundary_nodes()
    result = gfe.minimize(energy, space.interpolate(field), fixed, linear_solver="multigrid")
    inner = sum(each.inner_iterations for each in result.history)
    return {"nodes": space.nodes.shape[1], "outer": result.iterations, "inner": inner}


def time_step(cells):
    """One picosecond of a skyrmion under a current; the second step, so without any set-up."""
    film = magnet()
    residual = film.landau_lifshitz_gilbert(damping=0.1) + film.spin_torque((100, 0, 0))
    space = gfe.GFESpace.lagrange(grid(cells).scaled((WIDTH, WIDTH)), target("S2")[0])
    relaxed = gfe.minimize(film, space.interpolate(skyrmion)).u
    states = gfe.evolve(residual, relaxed, np.arange(3) * 1e-12)
    next(states), next(states)
    return {"nodes": space.nodes.shape[1], "seconds": fastest(lambda: next(states), 1)[0]}


def draw(series):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, key, label in zip(
        figure.subplots(1, 2),
        ("seconds", "memory"),
        ("time in s", "peak memory in GB"),
        strict=True,
    ):
        for name, runs in series.items():
            ax.loglog([run["nodes"] for run in runs], [run[key] for run in runs], "o-", label=name)
        last = runs[-1]
        nodes = np.array([last["nodes"] / 10, last["nodes"]])
        ax.loglog(nodes, 0.6 * last[key] * nodes / last["nodes"], "k:", label="slope 1")
        ax.set(xlabel="nodes", ylabel=label)
        ax.grid(alpha=0.3, which="both")
    figure.axes[0].legend()
    figure.savefig(PICTURE, dpi=100)


def main():
    print(hardware(), end="\n\n")
    sizes = {
        "P1": (64, 256, 1024),
        "P2": (32, 128, 256),
        "tetrahedra": (16, 32, 48),
        "skyrmion": (64, 128, 256),
    }
    rows = []
    for problem, each in sizes.items():
        runs = [in_new_process(iterations, problem, cells) for cells in each]
        rows.append(
            [
                problem,
                *(
                    " → ".join(f"{run[key]:,}" for run in runs)
                    for key in ("nodes", "outer", "inner")
                ),
            ]
        )
    print_table(["Problem", "Nodes", "Outer iterations", "Inner iterations"], rows)
    steps = [in_new_process(time_step, cells) for cells in (157, 280, 499)]
    rows = [
        [
            f"{run['nodes']:,}",
            f"{run['seconds']:.3g}",
            f"{1e6 * run['seconds'] / run['nodes']:.0f}",
            f"{run['memory']:.2f}",
        ]
        for run in steps
    ]
    print_table(["Nodes", "Seconds a step", "µs a node", "Peak memory, GB"], rows)
    solves = [
        in_new_process(whole_solve, cells) | {"nodes": (cells + 1) ** 2}
        for cells in (128, 256, 512, 1024)
    ]
    draw({"LLG time step": steps, "harmonic map, whole solve": solves})


if __name__ == "__main__":
    main()
