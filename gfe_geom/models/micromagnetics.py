"""Ferromagnets: the micromagnetic energy and the Landau–Lifshitz–Gilbert equation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import autograd.numpy as anp
import numpy as np
from scipy.constants import mu_0, physical_constants

from gfe_geom.forms.coefficients import evaluate
from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, Residual, form_of, terms_of
from gfe_geom.functions.classes import GFEFunction, state_of
from gfe_geom.interpolation.base import Need
from gfe_geom.models._parameters import Parameter, Range, direction, in_time, parameter
from gfe_geom.models._vectors import cross, dimension, dot, is_unit_vector, require_dimension
from gfe_geom.models.stray.term import stray_energy
from gfe_geom.runtime.aliases import Array, Traced

_ELECTRON = mu_0 * physical_constants["electron gyromag. ratio"][0]


def _require_sphere(m: Field) -> None:
    if not is_unit_vector(m):
        raise ValueError("Micromagnetics needs unit vectors. Use a space into Hypersphere(2).")


def _interfacial(m: Field, w: Context) -> Traced:
    """m_z ∇·m − m·∇m_z, in which the derivatives along z cancel."""
    return sum(m[2] * m.grad[j, j] - m[j] * m.grad[2, j] for j in range(min(dimension(m), 2)))


def _bulk(m: Field, w: Context) -> Traced:
    """m·∇×m."""
    return sum(
        m[j - 1] * m.grad[j - 2, j] - m[j - 2] * m.grad[j - 1, j] for j in range(dimension(m))
    )


def _require_film(m: Field, w: Context) -> None:
    if dimension(m) == 1 or not (dimension(m) == 2 or hasattr(w, "normal")):
        raise ValueError("thickness= makes a film of a mesh of two dimensions. Leave it out here.")


# Each term of the density is a coefficient, times a function of m and w.
_TERMS: dict[str, Callable[[Field, Context], Traced]] = {
    "exchange": lambda m, w: anp.sum(m.grad**2, axis=(0, 1)),
    "anisotropy": lambda m, w: 1 - dot(m.value, w.easy_axis) ** 2,
    "interfacial_dmi": _interfacial,
    "bulk_dmi": _bulk,
}


def _weighted(name: str, m: Field, w: Context) -> Traced:
    _require_sphere(m)
    return w[name] * _TERMS[name](m, w)


def _gyration(m: Field, v: Field, w: Context, rate: Traced, friction: Traced) -> Traced:
    """(μ₀ Mₛ / γ) (friction · rate + m × rate)·v: the equation for ṁ, crossed with m."""
    _require_sphere(m)
    scale = mu_0 * w.saturation_magnetization / w.gyromagnetic_ratio
    return scale * dot(friction * rate + cross(m.value, rate), v.value)


def _gilbert(m: Field, v: Field, w: Context) -> Traced:
    return _gyration(m, v, w, m.dot, w.damping)


def _topological_charge(m: Field, w: Context) -> Traced:
    _require_sphere(m)
    require_dimension("The topological charge", 2, dimension(m))
    area = dot(m.value, cross(m.grad[:, 0], m.grad[:, 1])) / (4 * np.pi)
    return area if m.conforming else area / (dot(m.value, m.value) + 1e-30) ** 1.5  # of m / |m|


class Micromagnetics(Energy):
    """The energy of a magnetisation of direction m in ``Hypersphere(2)``, in SI units::

        ∫ A ‖∇m‖² + K (1 − (m·e)²) − μ₀ Mₛ H·m + Dᵢ (m_z ∇·m − m·∇m_z) + D_b m·∇×m

    With `stray_field` it gains −(μ₀/2) ∫ Mₛ m·H_d, for the field H_d of the magnet itself.

    On a mesh of one or two dimensions, m is constant along the other axes, and the energy is per
    unit area or thickness, unless `thickness` is given. Each parameter is a constant, or a function
    of x with its components first. Vectors have three components.

    Parameters
    ----------
    exchange : A, in J/m
    saturation_magnetization : Mₛ, in A/m
        A function of x may be zero in places. The stray field takes its mean in each cell.
    anisotropy : K, in J/m³
        If it is negative, the plane normal to `easy_axis` is easy.
    easy_axis : vector
        The direction of e.
    applied_field : vector or function of ``(x, t)``
        H, in A/m. Outside `evolve`, t is 0, or what ``bind(t=...)`` sets.
    interfacial_dmi, bulk_dmi : Dᵢ and D_b, in J/m²
    gyromagnetic_ratio : γ, in m/(A s)
        It includes μ₀. The default is that of the free electron, 2.2128e5.
    stray_field : bool
        Whether to include it, for a body or a flat film. In a sum of models on different
        subdomains, each feels the field of the others.
    thickness : number, in m, optional
        It makes a film of a mesh of two dimensions, whose energies are in J.
    on : str, optional
        A named subdomain.

    Examples
    --------
    >>> import gfe_geom as gfe, skfem
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> magnet = gfe.models.Micromagnetics(
    ...     exchange=1e-11, saturation_magnetization=8e5, anisotropy=1e5
    ... )
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine().scaled(1e-8), Hypersphere(2))
    >>> round(magnet(space.function([[1, 0, 0], [1, 0, 0]])), 9)
    0.001
    """

    def __init__(
        self,
        *,
        exchange: Parameter,
        saturation_magnetization: Parameter,
        anisotropy: Parameter = 0.0,
        easy_axis: Parameter = (0, 0, 1),
        applied_field: Parameter = (0, 0, 0),
        interfacial_dmi: Parameter = 0.0,
        bulk_dmi: Parameter = 0.0,
        gyromagnetic_ratio: Parameter = _ELECTRON,
        stray_field: bool = False,
        thickness: float | None = None,
        on: str | None = None,
    ) -> None:
        field = in_time("applied_field", applied_field)
        self._region = on
        if not isinstance(stray_field, bool | np.bool_):
            raise TypeError(f"stray_field must be True or False, not {stray_field!r}.")
        if callable(thickness):
            raise TypeError(
                "thickness must be one number. Mesh a film that varies in it as a body."
            )
        if thickness is not None:
            thickness = float(parameter("thickness", thickness, "positive"))
        self._depth = thickness or 1.0
        least: Range = "at least zero" if callable(saturation_magnetization) else "positive"
        saturation = parameter("saturation_magnetization", saturation_magnetization, least)
        self._spin = {
            "saturation_magnetization": saturation,
            "gyromagnetic_ratio": parameter("gyromagnetic_ratio", gyromagnetic_ratio, "positive"),
        }

        def zeeman(m: Field, w: Context) -> Traced:
            return -dot(mu_0 * w.saturation_magnetization * field(w), m.value)

        def micromagnetics(m: Field, w: Context) -> Traced:
            _require_sphere(m)
            if thickness:
                _require_film(m, w)
            present = (w[name] * term(m, w) for name, term in _TERMS.items() if np.any(w[name]))
            return sum(present, zeeman(m, w))

        super().__init__(
            micromagnetics,
            on=on,
            exchange=parameter("exchange", exchange, "positive"),
            saturation_magnetization=saturation,
            anisotropy=parameter("anisotropy", anisotropy),
            easy_axis=direction("easy_axis", easy_axis),
            interfacial_dmi=parameter("interfacial_dmi", interfacial_dmi),
            bulk_dmi=parameter("bulk_dmi", bulk_dmi),
        )
        (whole,) = terms_of(self * self._depth)
        densities = {name: partial(_weighted, name) for name in _TERMS} | {"zeeman": zeeman}
        self._parts = {
            name: form_of(Energy, [replace(whole, function=f, verified=WeakKeyDictionary())])
            for name, f in densities.items()
        }
        self._terms = (whole,)
        if stray_field:
            self._parts["stray"] = stray_energy(saturation, thickness, on)
            self._terms += terms_of(self._parts["stray"])

    def energies(self, m: GFEFunction, *, t: float = 0.0) -> dict[str, float]:
        """The terms of the energy at the time `t`, which add up to it.

        They are ``"exchange"``, ``"anisotropy"``, ``"interfacial_dmi"``, ``"bulk_dmi"``,
        ``"zeeman"`` and ``"stray"``. Those that the model lacks are zero.
        """
        found = {name: part.bind(t=t)(m) for name, part in self._parts.items()}
        return found | {"stray": found.get("stray", 0.0)}

    def mean(self, m: GFEFunction) -> Array:
        """The mean of m over the magnet, ``(3,)``. Where Mₛ varies, it is ∫ Mₛ m / ∫ Mₛ."""
        state, moment, total = state_of(m), np.zeros(3), 0.0
        if state.space.target.shape != (3,) or state.space.target.children:
            raise ValueError("Micromagnetics needs unit vectors. Use a space into Hypersphere(2).")
        name = "saturation_magnetization"
        for batch in state.space.quadrature(self._region):
            weights = batch.dx * evaluate(name, self._terms[0].coefficients[name], batch)
            values = state.fields(batch, Need.VALUE)[0][:, 0]
            moment, total = moment + np.einsum("gal,gl->a", values, weights), total + weights.sum()
        if not total:
            raise ValueError(f"{name} is zero everywhere, so m has no mean.")
        return moment / total

    def _torque(self, f: Callable[..., Traced], **coefficients: Any) -> Residual:
        return self._depth * Residual(f, on=self._region, **self._spin, **coefficients)

    def landau_lifshitz_gilbert(self, *, damping: Parameter) -> Residual:
        """The residual, for `evolve`, of the equation with the damping α::

            ṁ = −γ m × H_eff + α m × ṁ,     μ₀ Mₛ H_eff = −δE/δm

        It is scaled like the variation of the energy. So adding ``other.variation()`` adds the
        field of another energy, and the residuals of several subdomains add. On the nonconforming
        rule of order 1, the terms with ṁ are `lumped`.
        """
        damping = parameter("damping", damping, "at least zero")
        gilbert = terms_of(self._torque(_gilbert, damping=damping))
        return self.variation() + form_of(Residual, (replace(t, may_lump=True) for t in gilbert))

    def spin_torque(self, velocity: Parameter, *, nonadiabaticity: Parameter = 0.0) -> Residual:
        """The Zhang–Li torque of a current, which adds −(u·∇)m + β m × (u·∇)m to ṁ.

        It has no energy. Add it to `landau_lifshitz_gilbert`, or for a steady state to
        ``magnet.variation()``.

        Parameters
        ----------
        velocity : vector or function of ``(x, t)``
            The drift velocity u of the spins, in m/s. Walls move along it.
        nonadiabaticity : β
        """
        drift = in_time("velocity", velocity)

        def zhang_li(m: Field, v: Field, w: Context) -> Traced:
            change = anp.sum(m.grad * drift(w)[: dimension(m)], axis=1)
            return _gyration(m, v, w, change, w.nonadiabaticity)

        return self._torque(zhang_li, nonadiabaticity=parameter("nonadiabaticity", nonadiabaticity))

    def topological_charge(self, m: GFEFunction) -> float:
        """(1/4π) ∫ m·(∂ₓm × ∂ᵧm), on a mesh of two dimensions.

        It is a whole number if m is constant on the boundary: −1 for a skyrmion whose core
        points along −z.
        """
        return Energy(_topological_charge, on=self._region)(m)
