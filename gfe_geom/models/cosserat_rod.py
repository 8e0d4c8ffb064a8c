"""Geometrically exact rods, which stretch, shear, bend and twist.

The energy is ½ ∫ e · K e ds, for the six strains e and the section stiffness K. The model is that
of J. C. Simo, "A finite strain beam formulation. The three-dimensional dynamic problem. Part I",
1985. Its discretisation follows O. Sander, "Geodesic finite elements for Cosserat rods", 2010.

This file holds the public class. The densities, the unloaded shape and the section forces are in
`rods`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import skfem

from gfe_geom.autodiff.outer import constant, opaque, paused, refuse
from gfe_geom.forms.arguments.piecewise import ByCell
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction
from gfe_geom.models._loads import StructuralModel
from gfe_geom.models._parameters import Parameter, coefficients_at, direction, parameter, vector
from gfe_geom.models._ranks import require_serial
from gfe_geom.models._vectors import require_dimension
from gfe_geom.models.rods import densities
from gfe_geom.models.rods.resultants import section_forces
from gfe_geom.models.rods.shape import UnloadedRod
from gfe_geom.problems.constraints.tubes.self_contact import SelfContact
from gfe_geom.runtime.aliases import Array, Mesh
from gfe_geom.spaces.mesh.placement import Placement


def _is_drawn_off_z_axis(mesh: Mesh) -> bool:
    """Return whether a line was drawn elsewhere than on the default `centerline`."""
    placement = Placement.of(mesh)
    return placement.is_recorded and placement != Placement((2,))


def _z_axis(x: Array) -> list[Any]:
    """Return the points of the default centre line."""
    return [0, 0, x[0]]


class CosseratRod(StructuralModel):
    """The elastic energy of a rod with the centre line r and the frames D = (d₁, d₂, d₃)::

        ½ ∫ e · K e ds,   e = (v − v₀, κ − κ₀),   K = diag(kGA₁, kGA₂, EA, EI₁, EI₂, GJ)

    Here v = Dᵀr′, κ is the axial vector of DᵀD′, s is the arc length of the `reference`, and v₀
    and κ₀ are its strains. A value has 12 numbers: r, and then a rotation R row by row. On a smooth
    `centerline`, R is D. On a network, and on a `centerline` with joints, R is the rotation from
    the unloaded rod, which all members at a joint share; `frames` gives D.

    Each parameter and load is a constant, a function of x with its components first, a dict by
    subdomain or a `ByCell`. Any consistent units will do.

    Parameters
    ----------
    mesh : skfem.MeshLine
        With two or three coordinates, a network that is the unloaded rod. Cells that share a vertex
        are joined rigidly, and d₃ points from a cell's first vertex to its second. A straight line
        from `read_mesh` is a network too, where it was drawn, unless it has a `centerline` or lies
        on the z axis.
    axial_stiffness : EA, in N
    shear_stiffness : kGA, in N
        One value, or two: along d₁ and along d₂.
    bending_stiffness : EI, in N m²
        One value, or two: about d₁ and about d₂.
    torsional_stiffness : GJ, in N m²
    section_stiffness : K, ``(6, 6)``
        In the place of those four: symmetric, positive definite, and in the order above.
    rest_strain : six numbers
        The e at which the rod is free of stress, as after growth or in an actuator. It is
        subtracted from e, and `reference` stays as it is. It may be a function of ``(x, t)``, and
        `bind` changes it.
    centerline : function of x, optional
        On a mesh with one coordinate, the three of the unloaded rod; by default ``(0, 0, x[0])``.
        x need not be the arc length. d₃ is the tangent. A kink of more than 0.05 rad must lie at a
        vertex, and is a rigid joint. So is a jump of `first_director` there.
    first_director : vector, optional
        Its part normal to the rod gives d₁. On a `centerline`, d₁ by default starts from the
        coordinate axis that is most nearly normal, the first of equals, and does not twist. On a
        network it is the normal of the plane that the members span, or else the axis that is most
        nearly normal to them all; members along that take the next.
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

    _force = staticmethod(densities.force)
    _moment = staticmethod(densities.moment)

    def __init__(
        self,
        mesh: Mesh,
        *,
        axial_stiffness: Parameter | None = None,
        shear_stiffness: Parameter | None = None,
        bending_stiffness: Parameter | None = None,
        torsional_stiffness: Parameter | None = None,
        section_stiffness: Parameter | None = None,
        rest_strain: Parameter = (0, 0, 0, 0, 0, 0),
        centerline: Callable[[Array], Any] | None = None,
        first_director: Parameter | None = None,
        on: str | None = None,
    ) -> None:
        if not isinstance(mesh, skfem.Mesh):
            raise TypeError(f"CosseratRod takes a scikit-fem mesh, not {type(mesh).__name__}.")
        require_dimension("CosseratRod", 1, mesh.dim())
        if centerline is not None and not callable(centerline):
            raise TypeError("centerline must be a function of x that returns three coordinates.")
        if len(mesh.doflocs) > 1 and centerline is not None:
            raise ValueError(
                "A mesh with several coordinates is its own centerline. Give no other."
            )
        is_network = len(mesh.doflocs) > 1 or (centerline is None and _is_drawn_off_z_axis(mesh))
        if isinstance(first_director, Mapping | ByCell):
            raise TypeError("first_director must be one vector, or a function of x.")
        stiffness = densities.read_stiffness(
            section_stiffness,
            axial=axial_stiffness,
            shear=shear_stiffness,
            bending=bending_stiffness,
            torsional=torsional_stiffness,
        )
        with paused() as read:
            curve = None if is_network else vector("centerline", centerline or _z_axis)
            normal = None if first_director is None else direction("first_director", first_director)
            self._shape = UnloadedRod(mesh, curve, normal)
        if read:
            refuse("A rod's centerline or first_director", "Like the mesh, it must be constant.")
        self._on = on
        self._coefficients = self._shape.coefficients | stiffness
        self._coefficients["rest_strain"] = parameter("rest_strain", rest_strain, shape=(6,))
        self._elastic = densities.RodDensity(self._shape, on)
        super().__init__(self._elastic, on, **self._coefficients)

    @property
    def reference(self) -> GFEFunction:
        """The unloaded rod, in a space of quadratic cells that does not lock."""
        return self._shape.reference

    def _load_arguments(self, on: str | None, at: Any) -> dict[str, Any]:
        """Return a load's ``on=``, and the coefficients of the unloaded rod for its density."""
        if at is not None:
            at = self._shape.mesh_coordinates(constant("The point at=", at))
        region = super()._load_arguments(on, at)["on"]
        is_distributed = self._shape.is_distributed(region)
        return {"on": region, "is_spread": is_distributed, **self._shape.coefficients}

    def follower_force(
        self, force: Parameter, *, on: str | None = None, at: Any = None
    ) -> Residual:
        """Return the residual of a force with these components along d₁, d₂ and d₃.

        The force turns with the rod, and has no potential: add it to ``rod.variation()``. `on` and
        `at` are as for `force`. At a joint, the directors are those of any one member.
        """
        load = vector("force", force)
        return Residual(densities.follower_force, load=load, **self._load_arguments(on, at))

    def inertia(
        self,
        density: Parameter,
        *,
        rotary: Parameter = (0, 0, 0),
        center_of_mass: Parameter | None = None,
        on: str | None = None,
        at: Any = None,
    ) -> Residual:
        """Return the ``mass=`` of `evolve` and `eigenmodes`. Several such residuals may be added.

        Parameters
        ----------
        density : ρA, in kg/m
        rotary : ρI₁, ρI₂ and ρJ, in kg m
            The moments of inertia about d₁, d₂ and d₃. Without the last, no mode is a pure twist.
            Their axes pass through the centre of mass. With them, `density` may be zero. In
            `evolve`, a rod that is free to spin about its axis needs the last.
        center_of_mass : vector, in m, optional
            Its offset from the centre line along d₁, d₂ and d₃, which turns with the section.
        on, at
            As for `force`, but by default the rod's own subdomain. At a point, this is a body's
            whole mass.
        """
        if on is None and at is None:
            on = self._on
        coefficients = self._load_arguments(on, at)
        if center_of_mass is not None:
            coefficients["center_of_mass"] = vector("center_of_mass", center_of_mass)
        return Energy(
            densities.kinetic_energy,
            density=parameter("density", density, "at least zero"),
            rotary=parameter("rotary", rotary, "at least zero", (3,)),
            **coefficients,
        ).mass_form()

    def self_contact(self, radius: float) -> SelfContact:
        """Return the condition for ``fixed=`` that no part of the rod passes through another.

        No two points of the centre line come closer than twice the `radius`, but for neighbours
        along it. It holds for the whole mesh, whatever the rod's ``on=``. See `SelfContact`.
        """
        return SelfContact(self.reference, radius)

    @opaque
    def frames(self, u: GFEFunction, x: Any) -> Array:
        """Return the section frames ``(k, 3, 3)`` of `u`, whose columns are d₁, d₂ and d₃.

        `x` holds unloaded positions ``(3, k)``, or points ``(d, k)`` in the mesh's coordinates.
        """
        return self._shape.frames(u, self._shape.mesh_coordinates(x), self._on)

    @opaque
    def section_forces(
        self,
        u: GFEFunction,
        x: Any,
        *,
        loads: Energy | Residual | None = None,
        t: float | None = None,
    ) -> tuple[Array, Array]:
        """Return the internal force and moment on the cross-sections at `x`.

        They are what the part ahead, to which d₃ points, exerts on the part behind. They come from
        the equilibrium of each cell, so they jump at joints and point loads as they should. At such
        a place itself, they are those of either side.

        Parameters
        ----------
        u : GFEFunction
            A solution.
        x : array ``(3, k)``
            Unloaded positions, or ``(d, k)`` in the mesh's coordinates.
        loads : Energy or Residual, optional
            The form that was solved, or its loads. Without it, a point load inside a cell is
            inferred from `u`, which fails beside a support or another point load. There is then a
            warning if a point of `x` lies in that cell.
        t : float, optional
            The time of `u`, for `loads` too. It is needed if the rest strain depends on the time.

        Returns
        -------
        force, moment : arrays ``(k, 3)``
            Along x, y and z. The moment is about the section's deformed centre.
        """
        if not isinstance(loads, Energy | Residual | None):
            raise TypeError(f"loads must be an Energy or a Residual, not {type(loads).__name__}.")
        x = self._shape.mesh_coordinates(x)
        require_serial(u, "section_forces")
        if loads is not None and t is not None:
            loads = loads.bind(t=t)
        return section_forces(u, x, self._elastic, coefficients_at(self._coefficients, t), loads)
