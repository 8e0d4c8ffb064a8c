"""Geometrically exact rods that stretch, shear, bend and twist."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction, GFESpace
from gfe_geom.models._parameters import Parameter, direction, parameter, unit, vector
from gfe_geom.models._vectors import dimension, dot, factors, is_frame, is_vector, require_dimension
from gfe_geom.runtime.aliases import Array, Mesh, Traced


def _split(u: Field, w: Context) -> tuple[Field, ...]:
    require_dimension("CosseratRod", 1, dimension(u))
    parts = factors(u)
    if len(parts) != 2 or not is_vector(parts[0]) or not is_frame(parts[1]):
        raise ValueError(
            "CosseratRod needs a space into ProductManifold([Euclidean(3), SpecialOrthogonal(3)]). "
            "Start from its reference."
        )
    return parts


def _spin(frame: Traced, change: Traced) -> Traced:
    """The axial vector of Rᵀ dR: how the frame turns, in its own components."""
    return anp.stack([dot(frame[:, i - 1], change[:, i - 2]) for i in range(3)])


def _strains(position: Field, frame: Field) -> tuple[Traced, Traced]:
    """Rᵀr′ and the axial vector of RᵀR′."""
    return dot(frame.value, position.grad), _spin(frame.value, frame.grad[:, :, 0])


def _speed(w: Context) -> Array:
    """The reference length for each unit of x."""
    return np.linalg.norm(w.reference.factors[0].grad[:, 0], axis=0)


def _load(w: Context) -> Array:
    """A load at a point as it is, and one along the rod for each unit of x."""
    try:
        return w.load * np.abs(w.n)
    except ValueError:
        return w.load * _speed(w)


def _cosserat_rod(u: Field, w: Context) -> Traced:
    stiffnesses = (
        np.stack(np.broadcast_arrays(w.shear_1, w.shear_2, w.axial, w.x[0])[:3]),
        np.stack(np.broadcast_arrays(w.bending_1, w.bending_2, w.torsional, w.x[0])[:3]),
    )
    triples = zip(stiffnesses, _strains(*_split(u, w)), _strains(*w.reference.factors), strict=True)
    return sum(dot(k, (now - rest) ** 2) for k, now, rest in triples) / (2 * _speed(w))


def _force(u: Field, w: Context) -> Traced:
    return -dot(_split(u, w)[0].value - w.reference.factors[0].value, _load(w))


def _follower_force(u: Field, v: Field, w: Context) -> Traced:
    return -dot(anp.sum(_split(u, w)[1].value * _load(w), axis=1), v.factors[0].value)


def _moment(u: Field, v: Field, w: Context) -> Traced:
    frame = _split(u, w)[1].value
    return -dot(dot(frame, _load(w)[:, None]), _spin(frame, v.factors[1].value))


def _pair(name: str, value: Any) -> dict[str, Any]:
    """A stiffness for each of d₁ and d₂, from one or from two."""
    both = value if isinstance(value, list | tuple) or np.ndim(value) else [value, value]
    if len(both) != 2:
        raise ValueError(f"{name}_stiffness must be one value or two, not {len(both)}.")
    return {f"{name}_{i + 1}": parameter(f"{name}_stiffness", both[i], "positive") for i in (0, 1)}


def _untwisted(tangents: Array, order: Array) -> Array:
    """Normals ``(3, n)`` that turn from node to node by the least rotation of the tangent."""
    normals, last = np.empty_like(tangents), tangents[:, order[0]]
    normal = np.eye(3)[np.abs(last).round(6).argmin()]
    normal = unit(normal - (normal @ last) * last)
    for node in order:
        tangent = tangents[:, node]
        normal = normal - (normal @ tangent) / (1 + last @ tangent) * (last + tangent)
        normals[:, node], last = normal, tangent
    return normals


def _reference_values(x: Array, centerline: Callable[[Array], Array], normal: Any) -> Array:
    """The positions and frames ``(n, 12)`` at the nodes ``(1, n)``."""
    order = x[0].argsort()
    step = 1e-6 * np.ptp(x) / len(order)
    ahead, behind = (centerline(np.clip(x + h, x.min(), x.max())) for h in (step, -step))
    chords = ahead - behind
    onward = dot(chords[:, order[1:]], chords[:, order[:-1]]) > 0
    if not onward.all():
        raise ValueError(
            f"The centerline stops or turns back near x = {x[0, order[onward.argmin()]]:g}. Give "
            "it a derivative that is not zero, or refine the mesh."
        )
    third = unit(chords)
    if normal is None:
        normal = _untwisted(third, order)
    second = np.cross(third, normal(x) if callable(normal) else normal, axis=0)
    if (sines := np.linalg.norm(second, axis=0)).min() < 1e-4:
        raise ValueError(f"first_director is tangent to the rod at x = {x[0, sines.argmin()]:g}.")
    second = unit(second)
    frames = np.stack([np.cross(second, third, axis=0), second, third], axis=1)
    return np.vstack([centerline(x), frames.reshape(9, -1)]).T


class CosseratRod(Energy):
    """The elastic energy of a rod with the centre line r and the frames R = (d₁, d₂, d₃)::

        ½ ∫ (v − v₀)·diag(kGA₁, kGA₂, EA) (v − v₀) + (κ − κ₀)·diag(EI₁, EI₂, GJ) (κ − κ₀) ds

    Here v = Rᵀr′, κ is the axial vector of RᵀR′, s is the arc length of the `reference`, and v₀
    and κ₀ are its strains. A value has 12 numbers: r, and then R row by row.

    Each parameter and load is a constant, or a function of x with its components first. Any
    consistent units will do.

    Parameters
    ----------
    mesh : skfem.MeshLine
    axial_stiffness : EA, in N
    shear_stiffness : kGA, in N
        One value, or two: along d₁ and along d₂.
    bending_stiffness : EI, in N m²
        One value, or two: about d₁ and about d₂.
    torsional_stiffness : GJ, in N m²
    centerline : function of x, optional
        The three coordinates of the unloaded rod; by default ``(0, 0, x[0])``. x need not be the
        arc length. d₃ is the tangent.
    first_director : vector, optional
        Its part normal to the rod gives d₁. By default d₁ starts from the coordinate axis that is
        most nearly normal, the first of equals, and does not twist.
    on : str, optional
        A named subdomain.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> mesh = skfem.MeshLine().refined(2).with_boundaries({"tip": lambda x: x[0] == 1})
    >>> rod = gfe.models.CosseratRod(
    ...     mesh, axial_stiffness=50, shear_stiffness=20, bending_stiffness=1, torsional_stiffness=1
    ... )
    >>> u = gfe.minimize(rod + rod.force([0, 0, 5], on="tip"), rod.reference, fixed=[0]).u
    >>> float(u([[1.0]])[0, 2].round(9))
    1.1
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        axial_stiffness: Parameter,
        shear_stiffness: Parameter,
        bending_stiffness: Parameter,
        torsional_stiffness: Parameter,
        centerline: Callable[[Array], Any] | None = None,
        first_director: Parameter | None = None,
        on: str | None = None,
    ) -> None:
        if not isinstance(mesh, skfem.Mesh):
            raise TypeError(f"CosseratRod takes a scikit-fem mesh, not {type(mesh).__name__}.")
        require_dimension("CosseratRod", 1, mesh.dim())
        if centerline is not None and not callable(centerline):
            raise TypeError("centerline must be a function of x that returns three coordinates.")
        curve = vector("centerline", centerline or (lambda x: [0, 0, x[0]]))
        normal = None if first_director is None else direction("first_director", first_director)
        # With two Gauss points, a quadratic cell can bend without shear or stretch at either.
        target = ProductManifold([Euclidean(3), SpecialOrthogonal(3)])
        space = GFESpace.lagrange(mesh, target, order=2, intorder=2)
        self._reference = space.interpolate(lambda x: _reference_values(x, curve, normal))
        super().__init__(
            _cosserat_rod,
            on=on,
            reference=self._reference,
            axial=parameter("axial_stiffness", axial_stiffness, "positive"),
            torsional=parameter("torsional_stiffness", torsional_stiffness, "positive"),
            **_pair("shear", shear_stiffness),
            **_pair("bending", bending_stiffness),
        )

    @property
    def reference(self) -> GFEFunction:
        """The unloaded rod, in a space of quadratic cells that does not lock."""
        return self._reference

    def force(self, force: Parameter, *, on: str | None = None) -> Energy:
        """A dead force, to be added to this energy.

        Parameters
        ----------
        force : vector
            Its components along x, y and z.
        on : str, optional
            A named point, at which the force acts. On a named subdomain, and by default on the
            whole rod, it is a force per unit of reference length.
        """
        return Energy(_force, on=on, reference=self._reference, load=vector("force", force))

    def follower_force(self, force: Parameter, *, on: str | None = None) -> Residual:
        """A force with these components along d₁, d₂ and d₃, which turns with the rod.

        It has no energy: add it to ``rod.variation()``. `on` is as for `force`.
        """
        load = vector("force", force)
        return Residual(_follower_force, on=on, reference=self._reference, load=load)

    def moment(self, moment: Parameter, *, on: str | None = None) -> Residual:
        """A moment with these components along x, y and z.

        It has no energy in three dimensions: add it to ``rod.variation()``. `on` is as for `force`.
        """
        return Residual(_moment, on=on, reference=self._reference, load=vector("moment", moment))
