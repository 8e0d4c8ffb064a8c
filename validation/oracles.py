"""Answers from ordinary differential equations and series, without finite elements."""

from itertools import pairwise

import numpy as np
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.optimize import brentq


def _from_the_tip(length, stiffnesses, force, pressure):
    """A plane cantilever, integrated from its tip in the frame there.

    `force` acts at the tip, along and across the rod. Returns the tip's deflection and shortening,
    and the angle by which it has turned.
    """
    bending, shear, axial = stiffnesses

    def rates(s, y):
        force, turn, moment = y[1], np.exp(1j * y[2].real), y[3]
        local = force / turn
        tangent = turn * (1 + local.real / axial + 1j * local.imag / shear)
        torque = (tangent.conjugate() * force).imag
        return [tangent, -1j * pressure * tangent, moment / bending, -torque]

    start = np.array([0, force, 0, 0], complex)
    root, _, angle, _ = solve_ivp(rates, (length, 0), start, rtol=1e-11, atol=1e-13).y[:, -1]
    tip = -root * np.exp(-1j * angle.real)
    return tip.imag, length - tip.real, -angle.real


def follower_cantilever(length, stiffnesses, *, force=0.0, pressure=0.0):
    """The deflection and shortening, for the stiffnesses EI, kGA and EA."""
    return _from_the_tip(length, stiffnesses, 1j * force, pressure)[:2]


def dead_cantilever(length, stiffnesses, force):
    """The same under an end force that stays normal to the unloaded rod."""

    def shot(angle):
        return _from_the_tip(length, stiffnesses, 1j * force * np.exp(-1j * angle), 0)

    return shot(brentq(lambda angle: shot(angle)[2] - angle, 0, np.pi / 2, xtol=1e-13))[:2]


def navier_plate():
    """The deflection at the centre of a thin simply supported unit square, in units of p / D."""
    m, n = np.meshgrid(*[np.arange(1, 200, 2)] * 2)
    return 16 / np.pi**6 * np.sum((-1.0) ** ((m + n) // 2 - 1) / (m * n * (m**2 + n**2) ** 2))


def radial_skyrmion(radius, dmi):
    """The radius at which m_z = 0, the energy and the charge of a skyrmion on a disk.

    Lengths are in units of √(A/K), `dmi` is D / √(AK), and the energy is in units of A.
    """

    def rates(r, y):
        sin, cos = np.sin(y[0]), np.cos(y[0])
        return [y[1], -y[1] / r + sin * cos * (1 + 1 / r**2) - dmi * sin**2 / r]

    def ends(centre, edge):
        return [centre[0] - r[0] * centre[1] - np.pi, edge[1] + dmi / 2]

    def density(r):
        angle, slope = solution.sol(r)
        sin, cos = np.sin(angle), np.cos(angle)
        return 2 * np.pi * r * (slope**2 + sin**2 * (1 + 1 / r**2) + dmi * (slope + sin * cos / r))

    r = np.linspace(1e-4, radius, 200)
    guess = 2 * np.arctan2(np.sinh(0.45 * radius), np.sinh(r))
    solution = solve_bvp(rates, ends, r, [guess, np.gradient(guess, r)], tol=1e-7, max_nodes=10**5)
    assert solution.success
    core = brentq(lambda r: solution.sol(r)[0] - np.pi / 2, r[0], radius)
    return core, quad(density, r[0], radius)[0], -(1 + np.cos(solution.y[0, -1])) / 2


def converges_quadratically(result):
    """Whether the last two errors above 1e-8 are each followed by at most 30 times their square."""
    errors = [iteration.error for iteration in result.history]
    pairs = [(a, b) for a, b in pairwise(errors) if a > 1e-8][-2:]
    return len(pairs) == 2 and all(b <= max(30 * a**2, 1e-10) for a, b in pairs)
