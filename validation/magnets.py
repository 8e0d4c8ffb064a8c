"""The problems of docs/validation.md in which a magnet moves, resonates or switches."""

import numpy as np
from scipy.constants import elementary_charge, hbar, mu_0

import gfe_geom as gfe
from validation.stray import SATURATION, along, box, permalloy, space_on

GAMMA = 2.211e5
VORTEX_MEAN = (-0.2348, -0.0945, 0.0230)
PEAKS = (8.27, 11.25)
ANISOTROPY_FIELD = 1e5


def film(**options):
    """10 nm of permalloy, for a mesh in nanometres."""
    return permalloy(thickness=1e-8, length_unit=1e-9, gyromagnetic_ratio=GAMMA, **options)


def problem_5(cells, accuracy=1e-4):
    """The mean of m after a current has pushed a vortex for 1 ns."""
    magnet, space = film(), space_on(box([100, 100], [cells] * 2))
    vortex = gfe.minimize(magnet, along(space, lambda x: [-x[1], x[0], 10])).u
    motion = magnet.landau_lifshitz_gilbert(damping=0.1)
    motion += magnet.spin_torque([-72.2, 0, 0], nonadiabaticity=0.05)
    *_, last = gfe.evolve(motion, vortex, [0, 1e-9], accuracy=accuracy)
    return magnet.mean(last)


def resonance_peaks(cells):
    """In GHz, the two among the six slowest modes that move the mean of m_y the most."""
    magnet = film(applied_field=8e4 * np.array([1, 0.7, 0]) / np.hypot(1, 0.7))
    m = gfe.minimize(magnet, along(space_on(box([120, 120], [cells] * 2)), [1, 0.7, 0])).u
    frequencies, modes = magnet.resonances(m)
    swings = [np.hypot(*(part.vectors[:, 1].mean() for part in mode)) for mode in modes]
    return np.sort(frequencies[np.argsort(swings)[-2:]]) / 1e9


def macrospin(**options):
    """A magnet of one small cell with the easy axis z, and its space."""
    material = {
        "anisotropy": mu_0 * SATURATION * ANISOTROPY_FIELD / 2,
        "gyromagnetic_ratio": GAMMA,
        "stray_field": False,
        "thickness": 1e-9,
    }
    return permalloy(**material | options), space_on(box([2e-9, 2e-9], [1, 1]))


def astroid(degrees):
    """Stoner and Wohlfarth's switching field over H_K, at this angle from the easy axis."""
    angle = np.radians(degrees)
    return (np.cos(angle) ** (2 / 3) + np.sin(angle) ** (2 / 3)) ** -1.5


def switching_field(degrees, rounds=3):
    """The same from sweeps of ten steps, each within the step in which the last one switched."""
    (magnet, space), angle = macrospin(), np.radians(degrees)
    axis = -ANISOTROPY_FIELD * np.array([np.sin(angle), 0, np.cos(angle)])
    m, low, high = along(space, [0, 0, 1]), 0.013, 1.113
    for _ in range(rounds):
        sizes = np.linspace(low, high, 11)
        sweep = magnet.hysteresis(m, np.outer(sizes, axis))
        k = np.argmax(sweep["mz"] < 0)
        m, low, high = sweep.states[k - 1], sizes[k - 1], sizes[k]
    return (low + high) / 2


def current_for(field, efficiency):
    """The J at which a torque's field ħ J ε / (μ₀ e Mₛ d) has this size in the `macrospin`."""
    return field * mu_0 * elementary_charge * SATURATION * 1e-9 / (hbar * efficiency)


def threshold_current(damping=0.1, polarization=0.6, asymmetry=2.0):
    """The J at which Slonczewski's torque undoes the damping at m = −p, and the closed form.

    A small tilt grows at a rate that is linear in J, so two runs give its zero.
    """
    magnet, space = macrospin()
    theory = current_for(damping * ANISOTROPY_FIELD, polarization * asymmetry**2 / 2)
    currents, growths = np.array([0.5, 2]) * theory, []
    times = np.linspace(0, 0.5 / (GAMMA * ANISOTROPY_FIELD), 21)
    for current in currents:
        motion = magnet.landau_lifshitz_gilbert(damping=damping) + magnet.slonczewski_torque(
            current, [0, 0, -1], polarization=polarization, asymmetry=asymmetry
        )
        *_, m = gfe.evolve(motion, along(space, [1e-3, 0, 1]), times)
        growths.append(np.log(np.hypot(*m.values[0, :2]) / 1e-3))
    return np.interp(0, growths, currents), theory


def spin_orbit_tilt(share=0.3):
    """mₓ at rest under a damping-like field of `share` H_K, and that of sin 2ϑ = 2 share."""
    magnet, space = macrospin()
    current = current_for(share * ANISOTROPY_FIELD, 0.2 / 2)
    torque = magnet.spin_orbit_torque([current, 0, 0], spin_hall_angle=0.2)
    m = gfe.solve(magnet.variation() + torque, along(space, [0, 0, 1])).u
    return m.values[0, 0], -np.sin(np.arcsin(2 * share) / 2)
