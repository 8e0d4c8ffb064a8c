"""Geometrically exact shells with one director, over a flat reference."""

from typing import Any

import numpy as np
import skfem
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from skfem.quadrature import get_quadrature
from skfem.refdom import RefQuad

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction, GFESpace
from gfe_geom.models._parameters import Parameter, parameter, vector
from gfe_geom.models._vectors import (
    cross,
    dimension,
    dot,
    factors,
    is_unit_vector,
    is_vector,
    require_dimension,
)
from gfe_geom.runtime.aliases import Array, Mesh, Traced
from gfe_geom.runtime.quiet import quiet_skfem

_SHEAR_CORRECTION = 5 / 6


def _split(u: Field, w: Context) -> tuple[Field, ...]:
    require_dimension("DirectorShell", 2, dimension(u))
    parts = factors(u)
    if len(parts) != 2 or not is_vector(parts[0]) or not is_unit_vector(parts[1]):
        raise ValueError(
            "DirectorShell needs a space into ProductManifold([Euclidean(3), Hypersphere(2)]). "
            "Start from its reference."
        )
    return parts


def _plane_stress(xx: Traced, yy: Traced, xy: Traced, poisson: Array) -> Traced:
    """ε : C : ε for a unit Young's modulus, with `xy` twice the entry off the diagonal."""
    return (xx**2 + yy**2 + 2 * poisson * xx * yy + (1 - poisson) / 2 * xy**2) / (1 - poisson**2)


def _director_shell(u: Field, w: Context) -> Traced:
    position, director = _split(u, w)
    rx, ry, dx, dy = (field.grad[:, j] for field in (position, director) for j in (0, 1))
    thickness, poisson = w.thickness, w.poisson_ratio
    membrane = _plane_stress((dot(rx, rx) - 1) / 2, (dot(ry, ry) - 1) / 2, dot(rx, ry), poisson)
    bending = _plane_stress(dot(rx, dx), dot(ry, dy), dot(rx, dy) + dot(ry, dx), poisson)
    shear = dot(rx, director.value) ** 2 + dot(ry, director.value) ** 2
    stiff = membrane + _SHEAR_CORRECTION / (2 + 2 * poisson) * shear
    try:
        full, area = np.asarray(w.full), np.asarray(w.area)
    except ValueError as error:
        raise ValueError(
            "On quadrilaterals, DirectorShell needs the cells and quadrature of its reference. "
            "Transfer the function with shell.reference.space.interpolate(u)."
        ) from error
    share = thickness**2 / (thickness**2 + area)
    stiff, bending = (share * full + (1 - share) * (2 - full)) * stiff, full * bending
    return w.youngs_modulus * thickness / 2 * (stiff + thickness**2 / 12 * bending)


def _force(u: Field, w: Context) -> Traced:
    return -dot(_split(u, w)[0].value - np.tensordot(np.eye(3, 2), w.x, 1), w.load)


def _moment(u: Field, v: Field, w: Context) -> Traced:
    return -dot(cross(_split(u, w)[1].value, v.factors[1].value), w.load)


def _pressure(u: Field, v: Field, w: Context) -> Traced:
    tangents = _split(u, w)[0].grad
    return -w.load * dot(cross(tangents[:, 0], tangents[:, 1]), v.factors[0].value)


def _discretise(mesh: Mesh) -> tuple[GFESpace, dict[str, Any]]:
    """A space that does not lock, and the coefficients that tell its quadrature points apart.

    On quadrilaterals the quadrature is the mean of the 3 × 3 and 2 × 2 Gauss rules, and `full` is
    2 at the points of the first and 0 at the others. Membrane and shear strains lock under the
    first alone, and have modes without energy under the second alone. So the first takes the
    share h² / (h² + area) of them, which resists those modes about as much as bending would.
    """
    target = ProductManifold([Euclidean(3), Hypersphere(2)])
    if mesh.refdom is not RefQuad:
        return GFESpace.lagrange(mesh, target, order=(4, 3), intorder=6), {"full": 1, "area": 0}
    (fine, fine_weights), (coarse, coarse_weights) = (get_quadrature(RefQuad, k) for k in (5, 3))
    rule = np.hstack([fine, coarse]), np.hstack([fine_weights, coarse_weights]) / 2
    with quiet_skfem():
        basis = skfem.Basis(mesh, skfem.ElementQuad2(), quadrature=rule)
    full, area = np.broadcast_arrays(
        np.repeat([2.0, 0.0], [len(fine_weights), len(coarse_weights)]),
        basis.dx.sum(axis=1, keepdims=True),
    )
    fields = {"full": skfem.DiscreteField(full), "area": skfem.DiscreteField(area)}
    return GFESpace(basis, target), fields


def _flat(x: Array) -> Array:
    values = np.zeros((x.shape[1], 2, 3))
    values[:, 0, :2], values[:, 1, 2] = x.T, 1
    return values


class DirectorShell(Energy):
    """The elastic energy of a shell with the midsurface r and the unit director d::

        ½ ∫ h ε : C : ε + (h³/12) κ : C : κ + (5/6) G h ‖γ‖²

    The strains are ε = ½ (∇rᵀ∇r − I), κ = sym(∇rᵀ∇d) and γ = ∇rᵀd, and C is the isotropic law of
    plane stress. Rotations may be large, but strains must be small. The unloaded shell is the
    mesh itself, in the plane z = 0. A value is the array ``[r, d]``, of shape ``(2, 3)``.

    Each parameter and load is a constant, or a function of x with its components first. Any
    consistent units will do.

    Parameters
    ----------
    mesh : skfem.Mesh
        Of triangles or of quadrilaterals. On quadrilaterals, the energy works only in the space
        of the `reference`, which has a quadrature of its own.
    thickness : h, in m
    youngs_modulus : E, in Pa
    poisson_ratio : ν
    on : str, optional
        A named subdomain.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> mesh = skfem.MeshQuad().refined(3)
    >>> shell = gfe.models.DirectorShell(
    ...     mesh, thickness=0.01, youngs_modulus=2e11, poisson_ratio=0.3
    ... )
    >>> edge = shell.reference.space.boundary_nodes()
    >>> u = gfe.solve(shell.variation() + shell.pressure(1e4), shell.reference, edge).u
    >>> float(u([[0.5], [0.5]])[0, 0, 2].round(5))
    0.00069
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        thickness: Parameter,
        youngs_modulus: Parameter,
        poisson_ratio: Parameter,
        on: str | None = None,
    ) -> None:
        if not isinstance(mesh, skfem.Mesh):
            raise TypeError(
                "DirectorShell takes one scikit-fem mesh, of triangles alone or of quadrilaterals "
                f"alone, not {type(mesh).__name__}."
            )
        require_dimension("DirectorShell", 2, len(mesh.p))
        space, quadrature = _discretise(mesh)
        self._reference = space.interpolate(_flat)
        super().__init__(
            _director_shell,
            on=on,
            thickness=parameter("thickness", thickness, "positive"),
            youngs_modulus=parameter("youngs_modulus", youngs_modulus, "positive"),
            poisson_ratio=parameter("poisson_ratio", poisson_ratio, "above -1 and at most 0.5"),
            **quadrature,
        )

    @property
    def reference(self) -> GFEFunction:
        """The unloaded shell, in a space that does not lock.

        On triangles, r has order 4 and d order 3. On quadrilaterals both have order 2, and the
        membrane and shear strains have partly reduced quadrature.
        """
        return self._reference

    def force(self, force: Parameter, *, on: str | None = None) -> Energy:
        """A dead force, to be added to this energy.

        Parameters
        ----------
        force : vector
            Its components along x, y and z.
        on : str, optional
            A named boundary, on which it is a force per unit of reference length. On a named
            subdomain, and by default on the whole shell, it is per unit of reference area.
        """
        return Energy(_force, on=on, load=vector("force", force))

    def moment(self, moment: Parameter, *, on: str | None = None) -> Residual:
        """A moment with these components along x, y and z. Its part along d does no work.

        It has no energy: add it to ``shell.variation()``. `on` is as for `force`.
        """
        return Residual(_moment, on=on, load=vector("moment", moment))

    def pressure(self, pressure: Parameter, *, on: str | None = None) -> Residual:
        """A follower pressure, per unit of deformed area. At first it pushes along +z.

        It has no energy if an edge is free: add it to ``shell.variation()``. `on` names a
        subdomain.
        """
        return Residual(_pressure, on=on, load=parameter("pressure", pressure))
