"""Load paths of a chain of rods from its ordinary differential equations, by shooting."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


def _apply(matrices, vectors):
    return np.einsum("kij,kj->ki", matrices, vectors)


class Member(NamedTuple):
    """An arc in the xy-plane. It leaves at the angle `heading`, and ends under load × `force`."""

    length: float
    heading: float
    curvature: float = 0.0
    force: tuple = (0, 0, 0)


class Chain(NamedTuple):
    """The unknowns z, ``(k, q)``, are what is not known at the start, and last the load.

    `start` gives the rotation vector, force and moment there. `miss` gives the q − 1 conditions on
    the displacement, rotation vector and moment at the end. The six `stiffnesses` are in the order
    of `CosseratRod`, with d₁ along z.
    """

    members: list
    stiffnesses: tuple
    start: Callable
    miss: Callable

    def shoot(self, z):
        """`miss`, and the displacement at the end of each member."""
        turn, force, moment = self.start(z)
        rotation = Rotation.from_rotvec(turn).as_matrix()
        y, moved = np.c_[0 * force, moment, rotation.reshape(-1, 9)], []
        for member in self.members:
            span, args = (0, member.length), (member, force)
            y = solve_ivp(self._rates, span, y.ravel(), "DOP853", args=args, rtol=1e-10, atol=1e-11)
            y = y.y[:, -1].reshape(-1, 15)
            force = force - z[:, -1:] * member.force
            moved.append(y[:, :3])
        turn = Rotation.from_matrix(y[:, 6:].reshape(-1, 3, 3)).as_rotvec()
        return self.miss(y[:, :3], turn, y[:, 3:6]), moved

    def _rates(self, s, y, member, force):
        y, angle = y.reshape(-1, 15), member.heading + member.curvature * s
        cos, sin, rotation = np.cos(angle), np.sin(angle), y[:, 6:].reshape(-1, 3, 3)
        frame = rotation @ [[0, sin, cos], [0, -cos, sin], [1, 0, 0]]
        strains = np.c_[_apply(frame.mT, force), _apply(frame.mT, y[:, 3:6])] / self.stiffnesses
        tangent = _apply(frame, strains[:, :3] + [0, 0, 1])
        turning = np.cross(_apply(frame, strains[:, 3:])[:, :, None], rotation, axis=1)
        return np.c_[
            tangent - [cos, sin, 0], np.cross(force, tangent), turning.reshape(-1, 9)
        ].ravel()

    def nearest(self, guesses):
        """The solutions nearest to `guesses`, by Gauss and Newton, and their displacements."""
        z, scale = np.array(guesses, float), np.abs(guesses).max(axis=0)
        count, size = z.shape
        for _ in range(20):
            trials = z + 1e-7 * scale * np.eye(size + 1, size)[:, None]
            miss, moved = self.shoot(trials.reshape(-1, size))
            miss = miss.reshape(size + 1, count, -1)
            jacobians = np.moveaxis(miss[:-1] - miss[-1], 0, 2) / 1e-7
            step = _apply(np.linalg.pinv(jacobians), miss[-1])
            if np.abs(step).max() < 1e-8:
                return z, np.array(moved)[:, -count:]
            z -= scale * step
        raise RuntimeError("Shooting did not converge.")
