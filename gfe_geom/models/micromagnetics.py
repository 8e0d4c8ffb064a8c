"""Ferromagnets: the micromagnetic energy and the Landau–Lifshitz–Gilbert equation."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy.constants import mu_0, physical_constants

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.form import Energy, Residual
from gfe_geom.functions.classes import GFEFunction
from gfe_geom.models._parameters import Parameter, direction, in_time, parameter
from gfe_geom.models._vectors import cross, dimension, dot, is_unit_vector, require_dimension
from gfe_geom.runtime.aliases import Traced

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
    return dot(m.value, cross(m.grad[:, 0], m.grad[:, 1])) / (4 * np.pi)


class Micromagnetics(Energy):
    """The energy of a magnetisation of direction m in ``Hypersphere(2)``, in SI units::

        ∫ A ‖∇m‖² + K (1 − (m·e)²) − μ₀ Mₛ H·m + Dᵢ (m_z ∇·m − m·∇m_z) + D_b m·∇×m

    **There is no stray field.** For a thin film in the xy-plane, subtracting μ₀Mₛ²/2 from an
    anisotropy along z gives its local part.

    On a mesh of one or two dimensions, m is constant along the other axes, and the energy is per
    unit area or thickness. Each parameter is a constant, or a function of x with its components
    first. Vectors have three components.

    Parameters
    ----------
    exchange : A, in J/m
    saturation_magnetization : Mₛ, in A/m
    anisotropy : K, in J/m³
        If it is negative, the plane normal to `easy_axis` is easy.
    easy_axis : vector
        The direction of e.
    applied_field : vector or function of ``(x, t)``
        H, in A/m. Outside `evolve`, t is 0, or what ``bind(t=...)`` sets.
    interfacial_dmi, bulk_dmi : Dᵢ and D_b, in J/m²
    gyromagnetic_ratio : γ, in m/(A s)
        It includes μ₀. The default is that of the free electron, 2.2128e5.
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
        on: str | None = None,
    ) -> None:
        field = in_time("applied_field", applied_field)
        self._region = on
        saturation = parameter("saturation_magnetization", saturation_magnetization, "positive")
        self._spin = {
            "saturation_magnetization": saturation,
            "gyromagnetic_ratio": parameter("gyromagnetic_ratio", gyromagnetic_ratio, "positive"),
        }

        def micromagnetics(m: Field, w: Context) -> Traced:
            _require_sphere(m)
            density = w.exchange * anp.sum(m.grad**2, axis=(0, 1))
            optional = (
                (w.anisotropy, lambda: 1 - dot(m.value, w.easy_axis) ** 2),
                (w.interfacial_dmi, lambda: _interfacial(m, w)),
                (w.bulk_dmi, lambda: _bulk(m, w)),
            )
            for constant, term in optional:
                if np.any(constant):
                    density = density + constant * term()
            return density - dot(mu_0 * w.saturation_magnetization * field(w), m.value)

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

    def _torque(self, f: Callable[..., Traced], **coefficients: Any) -> Residual:
        return Residual(f, on=self._region, **self._spin, **coefficients)

    def landau_lifshitz_gilbert(self, *, damping: Parameter) -> Residual:
        """The residual, for `evolve`, of the equation with the damping α::

            ṁ = −γ m × H_eff + α m × ṁ,     μ₀ Mₛ H_eff = −δE/δm

        It is scaled like the variation of the energy. So adding ``other.variation()`` adds the
        field of another energy, and the residuals of several subdomains add.
        """
        damping = parameter("damping", damping, "at least zero")
        return self.variation() + self._torque(_gilbert, damping=damping)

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
