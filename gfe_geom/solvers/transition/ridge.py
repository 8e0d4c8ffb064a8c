"""The step that takes all images of a guess off a ridge, on the same side.

A symmetric guess may lie on a ridge, as a magnet does that turns through its hard axis. Rounding
would let its parts fall to different sides. The path would then cross the ridge, over a saddle that
it need not pass. The step is a uniform field of the ambient space, so that a wall is pushed to the
same side wherever it stands.
"""

from contextlib import suppress

import numpy as np

from gfe_geom.exceptions import REJECTED
from gfe_geom.runtime.aliases import Array
from gfe_geom.solvers.transition.hyperplane import ROUNDED_STIFFNESS
from gfe_geom.solvers.transition.landscape import Landscape, PathImage

_LENGTH = 0.01  # of the path's; the first sweeps would forget a much shorter step
_ROUGHNESS = 0.01  # the random share of the step, which breaks the symmetries of the domain
_DEPENDENT = 1e-8  # a smaller eigenvalue of the Gram matrix belongs to no step across the path


def _uniform_fields(landscape: Landscape, image: PathImage) -> Array:
    """Return the step at `image` along each axis of the ambient space, ``(A, n, dim)``."""
    unknowns = landscape.unknowns
    return np.array(list(unknowns.uniform_steps(image.u))) * landscape.units * unknowns.free


def _way_down(landscape: Landscape, top: PathImage, tangent: Array, length: float) -> Array | None:
    """Return the ambient vector ``(A,)`` along which the energy curves down across the path.

    The result is None if there is none at `top`, the highest image of a path of this `length`.
    """
    dot = landscape.unknowns.dot
    fields = [x - landscape.inner(x, tangent) * tangent for x in _uniform_fields(landscape, top)]
    gram = np.array([[landscape.inner(x, y) for x in fields] for y in fields])
    forces = [top.system.jacobian @ x for x in fields]
    hessian = np.array([[dot(x, force) for x in fields] for force in forces])
    squares, vectors = np.linalg.eigh(gram)
    basis = vectors[:, squares > _DEPENDENT] / np.sqrt(squares[squares > _DEPENDENT])
    if not basis.size:
        return None
    curvatures, modes = np.linalg.eigh(basis.T @ hessian @ basis)
    way = basis @ modes[:, 0]
    step = np.tensordot(way, fields, 1)
    scaling = landscape.scaling
    margin = ROUNDED_STIFFNESS * scaling.noise * dot(step, scaling.stiffness * step)
    # Off a critical point, the curvature of a symmetry's orbit turns force into stiffness.
    margin += np.pi * landscape.force(top.gradient) / length
    if not curvatures[0] < -margin:
        return None
    return -way if dot(step, top.gradient) > 0 else way


def off_ridge(landscape: Landscape, images: list[PathImage], length: float) -> list[PathImage]:
    """Return the `images` of a guess of this `length`, moved aside if they lie on a ridge."""
    unknowns = landscape.unknowns
    top = 1 + int(np.argmax([image.energy for image in images[1:-1]]))
    way = _way_down(landscape, images[top], landscape.tangent(*images[top - 1 : top + 2]), length)
    if way is None:
        return images
    rough = _ROUGHNESS * unknowns.probe * landscape.units * unknowns.free
    moved = list(images)
    for index, image in enumerate(images[1:-1], start=1):
        step = _LENGTH * length * (np.tensordot(way, _uniform_fields(landscape, image), 1) + rough)
        with suppress(*REJECTED):
            step *= landscape.problem.reach(image.u, step)
            moved[index] = landscape.image(unknowns.exp(image.u, step))
    return moved
