"""`Placement`: where a mesh with fewer than three coordinates lies in space.

A placement rides in the mesh's `Extras`, so scikit-fem keeps it wherever it copies a mesh. The few
methods that make a mesh anew are wrapped by `extend_skfem`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from gfe_geom.autodiff.outer import constant
from gfe_geom.runtime.aliases import Array, Mesh
from gfe_geom.spaces.cells.extras import Extras, attach

# A point lies in the mesh's plane or on its line to this share of the mesh's size, which is a few
# times what `read_mesh` takes for flat. The second share is of the distance from the origin.
_OFF_MESH = 1e-6
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Placement:
    """The position in space of a flat mesh: its point x lies at ``origin + Σ x[j] e[axes[j]]``.

    `read_mesh` records one where it drops constant coordinates. Models, pictures and ParaView files
    follow it. It is ``space.placement``, and in a density ``w.placement``.

    Parameters
    ----------
    axes : tuple of int
        For each coordinate of the mesh, the axis of space that it runs along. They rise, so a wall
        in the x-z plane has ``(0, 2)``.
    origin : three numbers
        The constant coordinates, and zero for the `axes`.
    flipped : bool
        Whether the `normal` of a plane mesh points against its axis.
    is_recorded : bool
        False for a mesh that was given no placement. Such a mesh lies along the first axes.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> wall = gfe.Placement((0, 2), origin=(0, 5, 0)).place(skfem.MeshQuad())
    >>> gfe.Placement.of(wall.refined()).points([1, 2])
    array([1., 5., 2.])
    """

    axes: tuple[int, ...]
    _: KW_ONLY
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    flipped: bool = False
    is_recorded: bool = True

    def __post_init__(self) -> None:
        axes = np.asarray(self.axes)
        are_axes = axes.ndim == 1 and axes.dtype.kind in "iu" and np.isin(axes, range(3)).all()
        if not are_axes or (axes[1:] <= axes[:-1]).any():
            raise ValueError(f"axes must list some of 0, 1 and 2, rising, not {self.axes!r}.")
        origin = np.asarray(self.origin, float)
        if origin.shape != (3,) or not np.isfinite(origin).all() or origin[axes].any():
            raise ValueError(
                f"origin must be three numbers, with zero for each of the axes, not {self.origin}."
            )
        object.__setattr__(self, "axes", tuple(axes.tolist()))
        object.__setattr__(self, "origin", tuple(origin.tolist()))

    @classmethod
    def of(cls, mesh: Mesh) -> "Placement":
        """Return the placement of a scikit-fem mesh."""
        return _recorded(mesh) or cls(tuple(range(len(mesh.doflocs))), is_recorded=False)

    def place(self, mesh: Mesh) -> Mesh:
        """Return a copy of a scikit-fem mesh that has this placement."""
        if len(mesh.doflocs) != len(self.axes):
            raise ValueError(
                f"The mesh has {len(mesh.doflocs)} coordinates, but the placement has the axes "
                f"{self.axes}."
            )
        extras = mesh.validate if isinstance(mesh.validate, Extras) else Extras()
        return replace(mesh, validate=replace(extras, placement=self if self.is_recorded else None))

    @property
    def other_axes(self) -> tuple[int, ...]:
        """The axes of space along which the mesh has no extent."""
        return tuple(axis for axis in range(3) if axis not in self.axes)

    @property
    def normal(self) -> Array:
        """The unit normal ``(3,)`` of a mesh with two coordinates.

        After `read_mesh` it follows the winding of most cells, but is +z on a level mesh.
        """
        if len(self.axes) != 2:
            raise ValueError("Only a mesh with two coordinates has one normal.")
        normal = np.zeros(3)
        normal[self.other_axes] = -1 if self.flipped else 1
        return normal

    def vectors(self, components: ArrayLike) -> Array:
        """Return in space, ``(3, ...)``, the vectors with the mesh's `components` ``(d, ...)``."""
        given = np.asarray(components)
        vectors = np.zeros((3, *given.shape[1:]))
        vectors[list(self.axes)] = given
        return vectors

    def points(self, x: ArrayLike) -> Array:
        """Return in space, ``(3, ...)``, the points with the mesh's coordinates ``(d, ...)``."""
        return (self.vectors(x).T + self.origin).T


def value_plane(placement: Placement) -> list[int]:
    """Return the axes of vectors with two components: those of a plane mesh, and else x and y."""
    return list(placement.axes) if len(placement.axes) == 2 else [0, 1]


def _recorded(mesh: Any) -> Placement | None:
    """Return the placement in the `Extras` of `mesh`, unless that has other coordinates by now."""
    placement = getattr(getattr(mesh, "validate", None), "placement", None)
    return placement if placement and len(placement.axes) == len(mesh.doflocs) else None


def _is_off(placement: Placement, points: Array, size: float) -> Array:
    """Return which `points` ``(3, k)`` lie off the plane or line of a mesh of this `size`."""
    others = list(placement.other_axes)
    origin = np.array(placement.origin)[others, None]
    tolerance = _OFF_MESH * size + _ROUNDING * np.abs(origin)
    return (np.abs(points[others] - origin) > tolerance).any(axis=0)


def _describe(placement: Placement) -> str:
    """Return the plane or line of a placement, as in "the plane y = 5"."""
    equations = [f"{'xyz'[axis]} = {placement.origin[axis]:.9g}" for axis in placement.other_axes]
    return f"the {'plane' if len(equations) == 1 else 'line'} {', '.join(equations)}"


def mesh_coordinates(placement: Placement, points: Array, size: float) -> Array:
    """Return the coordinates ``(d, k)`` in a mesh of this `size` of `points` ``(3, k)`` in space.

    Raise if a point is off the mesh's plane or line.
    """
    is_off = _is_off(placement, points, size)
    if is_off.any():
        point = points[:, is_off.argmax()].tolist()
        raise ValueError(f"The point {point} is off {_describe(placement)}.")
    return points[list(placement.axes)]


def common_placement(meshes: Sequence[Mesh]) -> Placement:
    """Return the placement of the parts of a mesh, or raise if they lie in different planes."""
    placements = [Placement.of(mesh) for mesh in meshes]
    first = max(placements, key=lambda placement: placement.is_recorded)
    for mesh, other in zip(meshes, placements, strict=True):
        if other == first:
            continue
        size = np.ptp(mesh.doflocs, axis=1).max()
        if other.axes != first.axes or _is_off(first, np.c_[list(other.origin)], size).any():
            raise ValueError(
                f"One part of the mesh lies in {_describe(first)}, and another in "
                f"{_describe(other)}. Read them from one file, or give them one gfe.Placement."
            )
    return first


def hand_down(old: Mesh, new: Mesh) -> None:
    """Give `new`, a mesh that has just been made from `old`, the placement of that.

    It is also periodic if that is.
    """
    extras = getattr(old, "validate", None)  # the `Extras`, if `old` is a mesh and has any
    attach(new, placement=_recorded(old))
    attach(new, is_periodic=getattr(extras, "is_periodic", False))


def _handing_down(method: Callable[..., Any], source: int) -> Callable[..., Any]:
    """Wrap a `method` so that its new meshes lie where its argument number `source` does."""

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        old = args[source] if source < len(args) else kwargs["mesh"]
        for new in result if isinstance(result, list | tuple) else [result]:
            if isinstance(new, skfem.Mesh):
                hand_down(old, new)
        return result

    return wrapper


def _scaling_origin(scaled: Callable[..., Mesh]) -> Callable[..., Mesh]:
    """Wrap ``Mesh.scaled``, so that a single factor scales the constant coordinates too."""

    @functools.wraps(scaled)
    def wrapper(self: Mesh, factors: Any) -> Mesh:
        new = scaled(self, constant("The mesh", factors))
        placement = _recorded(self)
        if placement is None or np.ndim(factors):
            return new
        return replace(placement, origin=tuple(factors * np.array(placement.origin))).place(new)

    return wrapper


def _refusing_boxes(post_init: Callable[[Mesh], None]) -> Callable[[Mesh], None]:
    """Wrap ``Mesh.__post_init__``, which fails obscurely on points that autograd follows."""

    @functools.wraps(post_init)
    def wrapper(self: Mesh) -> None:
        constant("The mesh", self.doflocs)
        post_init(self)

    return wrapper


def extend_skfem() -> None:
    """Make those of scikit-fem's methods keep a placement that would lose it. Call this once.

    They build a mesh from its points and cells alone, as ``refined`` does at order 2 through
    ``from_mesh``. A subclass cannot mend that, since scikit-fem looks up meshes by their exact
    type. On a mesh without a placement, the wrapped methods do just what they did. A mesh
    also learns to refuse by name the points that a user's autograd follows.
    """
    mesh: Any = skfem.Mesh
    quadrilaterals: Any = skfem.MeshQuad1
    mesh.from_mesh = classmethod(_handing_down(mesh.from_mesh.__func__, source=1))
    mesh.__add__ = _handing_down(mesh.__add__, source=0)
    mesh.__matmul__ = _handing_down(mesh.__matmul__, source=0)
    mesh.__post_init__ = _refusing_boxes(mesh.__post_init__)
    mesh.scaled = _scaling_origin(mesh.scaled)
    quadrilaterals.to_meshtri = _handing_down(quadrilaterals.to_meshtri, source=0)
