"""The stray field as a nonlocal term of an energy: −(μ₀/2) ∫ Mₛ m·H_d.

`stray_energy` makes the form. Its term is a `StrayTerm`, whose action is a `StrayField`. That looks
up the `Demagnetisation` for the space and the materials at hand, which does the numerical work.
"""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from gfe_geom.autodiff.outer import is_traced, paused
from gfe_geom.forms.actions import NodalContext, NodalMap, NonlocalTerm, memo_of
from gfe_geom.forms.arguments.coefficients import is_constant, read_coefficient
from gfe_geom.forms.arguments.piecewise import is_time_dependent
from gfe_geom.forms.form import Energy, form_of
from gfe_geom.functions.classes import inner
from gfe_geom.models.stray.demagnetisation import (
    CACHE_SIZE,
    SATURATION,
    Demagnetisation,
    Materials,
    cell_saturation,
    demagnetisation,
    require_supported,
)
from gfe_geom.models.stray.sublattices import NetMagnetisation, saturation_ratio
from gfe_geom.models.stray.traced import traced_forces
from gfe_geom.problems.symmetry import normals_by_factor
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.warn import warn
from gfe_geom.spaces.discretisation import Discretisation
from gfe_geom.spaces.factor_view import FactorPath
from gfe_geom.spaces.mesh.grid import Name
from gfe_geom.spaces.state import State

# Unit normals whose dot products differ by less than this are parallel.
_PARALLEL_TOLERANCE = 1e-9
# A node this close to a plane, relative to the diameter of the mesh, lies in it.
_PLANE_TOLERANCE = 1e-6
_THICKNESS = "_thickness"  # the coefficient that holds a film's thickness if autograd follows it


class StrayField:
    """The action of the stray field: from the nodal values of m to the derivative of the energy.

    Mₛ in the region `on` is a coefficient of the term, so that `bind` can change it. The
    coefficient ``_others`` holds the materials of any terms that have been joined to this one.
    `thickness` is that of a film, or None for a body. It and the `length_unit` are in metres.
    """

    def __init__(self, on: Name | None, thickness: float | None, length_unit: float) -> None:
        self.__name__ = "stray_field"
        self.on = on
        self.thickness = thickness
        self.length_unit = length_unit
        # For each space, the latest fields by a description of their Mₛ. The oldest come first.
        self._cache: weakref.WeakKeyDictionary[Discretisation, dict[Any, Demagnetisation]] = (
            weakref.WeakKeyDictionary()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments, and not the cache."""
        return StrayField, (self.on, self.thickness, self.length_unit)

    def on_space(
        self, space: Discretisation, materials: Materials, time: float | None = None
    ) -> Demagnetisation:
        """Return the stray field of the `materials` on `space`, from the cache if it is there.

        Unless each Mₛ is a constant, the key is their value in each cell, since a function may
        return other numbers than it did before.
        """
        require_supported(space, self.thickness)
        is_uniform = all(type(value) is float for _, value in materials)
        saturation = None if is_uniform else cell_saturation(space, materials, time)
        key = materials if saturation is None else saturation.tobytes()
        fields = self._cache.get(space, {})
        if key in fields:
            return fields[key]
        if saturation is None:
            saturation = cell_saturation(space, materials, time)
        field = demagnetisation(space, saturation, self.thickness, self.length_unit)
        self._cache[space] = dict([*fields.items(), (key, field)][-CACHE_SIZE:])
        return field

    def _in_context(self, w: NodalContext) -> Demagnetisation:
        """Return the stray field for the space, the coefficients and the time of `w`."""
        memo = memo_of(w)
        materials = (self.on, w.saturation_magnetization), *vars(w).get("_others", ())
        if not memo:
            memo["is_timed"] = any(is_time_dependent(saturation) for _, saturation in materials)
        # To read w.t tells `evolve` that the equation depends on time, which costs it steps.
        time = w.t if memo["is_timed"] and "t" in vars(w) else None
        if "field" not in memo or memo["time"] != time:
            memo["field"] = self.on_space(inner(w.space), materials, time)
            memo["time"] = time
        return memo["field"]

    def __call__(self, values: Array, w: NodalContext) -> Array:
        return self._in_context(w).forces(values)

    def diagonal(self, values: Array, w: NodalContext) -> Array:
        """Return blocks ``(n, 3, 3)`` that stand in for the action in a preconditioner."""
        return self._in_context(w).diagonal_blocks


@dataclass(frozen=True, eq=False)
class StrayTerm(NonlocalTerm):
    """The stray field's term in a form.

    When forms are added, terms on different subdomains join into one, so that each magnet feels the
    field of the others. So do terms on different factors, the sublattices of one magnet.

    Attributes
    ----------
    sublattices : tuple of pairs
        The path of each further factor that has been joined, and its Mₛ over this term's own.
    """

    function: StrayField
    sublattices: tuple[tuple[FactorPath, float], ...] = ()

    def view(self, space: Discretisation) -> NodalMap:
        if not self.sublattices:
            return super().view(space)
        return NetMagnetisation(space, [(self.factor, 1.0), *self.sublattices])

    @property
    def materials(self) -> Materials:
        """This term's own region and Mₛ, and then those of the terms that are joined to it."""
        own = self.function.on, self.coefficients[SATURATION]
        return own, *self.coefficients.get("_others", ())

    def traced(self, u: State) -> tuple[Traced, Traced]:
        action = self.function
        time = self.coefficients.get("t")
        with paused():
            forces = action.on_space(u.space, self.materials, time).forces(u.values)
        thickness = self.coefficients.get(_THICKNESS, action.thickness)
        forces = traced_forces(u, forces, self.materials, time, thickness, action.length_unit)
        return anp.sum(u.values * forces) / 2, forces

    def check_conditions(self, unknowns: Any) -> None:
        """Warn if a `Symmetry` among the boundary conditions seems to stand for a mirror."""
        _warn_of_mirror_planes(unknowns)

    def repeats(self, material: tuple[Name | None, Any]) -> bool:
        """Return whether `material` is this term's own magnet again.

        On one region, two different Mₛ that both vary may fill different cells, and so count as
        different magnets.
        """
        own_region, own_saturation = self.materials[0]
        region, saturation = material
        either_is_constant = is_constant(own_saturation) or is_constant(saturation)
        return own_region == region and (own_saturation is saturation or either_is_constant)

    def joined(self, other: NonlocalTerm) -> NonlocalTerm | None:
        """Return one term for the field of both, or None if `other` is no further magnet."""
        if not isinstance(other, StrayTerm):
            return None
        factors = self.factor, *(path for path, _ in self.sublattices)
        if other.factor in factors and any(map(other.repeats, self.materials)):
            return None
        if self.weight != other.weight or self.function.length_unit != other.function.length_unit:
            raise ValueError(
                "Magnets that feel each other's stray field must be scaled alike, and have one "
                "length_unit. Add them first, and then scale the sum."
            )
        if self.function.thickness != other.function.thickness:
            raise ValueError(
                f"The stray field cannot couple films of the thicknesses {self.function.thickness} "
                f"and {other.function.thickness}. Mesh them in three dimensions."
            )
        if other.factor != self.factor or self.sublattices:
            ratio = saturation_ratio(other.materials, self.materials)
            return replace(self, sublattices=(*self.sublattices, (other.factor, ratio)))
        others = *self.materials[1:], *other.materials
        return replace(self, coefficients={**self.coefficients, "_others": others})


def _warn_of_mirror_planes(unknowns: Any) -> None:
    """Warn of a `Symmetry` whose nodes lie in planes that have its normal and bound the mesh."""
    space = unknowns.space
    x = space.grid.placement.points(space.nodes).T
    tolerance = _PLANE_TOLERANCE * space.grid.diameter
    for condition in unknowns.symmetries:
        for _, nodes, normals in normals_by_factor(space, condition):
            if len(nodes) < space.grid.dim:  # too few to span a plane
                continue
            if np.ptp(np.abs(normals @ normals[0])) > _PARALLEL_TOLERANCE:
                continue
            heights = x @ normals[0]
            depths = np.minimum(heights - heights.min(), heights.max() - heights)
            bounds_mesh = np.ptp(heights) > tolerance and depths[nodes].max() <= tolerance
            if bounds_mesh and len(nodes) < space.count:
                warn(
                    "A Symmetry adds no mirror image to the stray field, which is that of the "
                    "meshed part alone. If the plane stands for a mirror, mesh the whole magnet."
                )
                return


def stray_energy(
    saturation: Any, thickness: float | None, on: Name | None, length_unit: float
) -> Energy:
    """Return the energy −(μ₀/2) ∫ Mₛ m·H_d, in J, of a magnet with this Mₛ in the region `on`."""
    action = StrayField(on, thickness and float(getval(thickness)), length_unit)
    coefficients = {SATURATION: read_coefficient(SATURATION, saturation)}
    if is_traced(thickness):
        coefficients[_THICKNESS] = thickness
    term = StrayTerm(
        action, is_energy=True, on=on, coefficients=coefficients, diagonal=action.diagonal
    )
    return form_of(Energy, [term])
