"""Nematic liquid crystals: the Oseen–Frank energy of a line field.

The energy ½ ∫ K₁ (∇·n)² + K₂ (n·∇×n)² + K₃ ‖n × ∇×n‖² penalises the splay, twist and bend of the
director n. It is from F. C. Frank, "On the theory of liquid crystals", 1958. Since n and -n are the
same state, the unknown is the projector P = n nᵀ, and the densities here are written in P and ∇P.
On that choice see J. M. Ball and A. Zarnescu, "Orientability and energy minimization in liquid
crystal models", 2011.

A field of unit vectors is turned into its projectors first.

In sums, the mesh's coordinate k runs along the axis j of space, and j - 2 and j - 1 are the two
axes that follow j cyclically.
"""

import autograd.numpy as anp
import numpy as np
from scipy.constants import epsilon_0

from gfe_geom.forms.arguments.fields import Context, Field
from gfe_geom.forms.form import Energy
from gfe_geom.forms.pointwise.integrand import Integrand
from gfe_geom.models._parameters import Parameter, direction, parameter
from gfe_geom.models._vectors import dot, factors, is_line_projector, is_unit_vector
from gfe_geom.runtime.aliases import Traced


def _projector(p: Field, w: Context) -> tuple[Traced, Traced]:
    """Return P ``(3, 3, ...)`` and ∇P ``(3, 3, d, ...)``.

    Lines of the plane are put in that of a mesh with two coordinates, and else in z = 0.
    """
    if is_unit_vector(p):
        half = p.value[:, None, None] * p.grad[None]
        return p.value[:, None] * p.value[None], half + anp.swapaxes(half, 0, 1)
    if not is_line_projector(p):
        advice = " On a product, add the model's on_factor(0)." if factors(p) else ""
        raise ValueError(
            "OseenFrank needs the projectors n nᵀ onto lines, or unit vectors n. Use a space into "
            "Grassmannian(3, 1) or Hypersphere(2), or into Grassmannian(2, 1) for a director that "
            f"stays in the plane.{advice}"
        )
    if len(p.value) == 3:
        return p.value, p.grad
    axes = w.placement.axes
    plane = np.eye(3)[:, axes if len(axes) == 2 else (0, 1)]
    embed = "ia,jb,ab...->ij..."
    return anp.einsum(embed, plane, plane, p.value), anp.einsum(embed, plane, plane, p.grad)


def _squared_component(projector: Traced, vector: Traced) -> Traced:
    """Return (n·a)² = a·P a, for the `vector` a ``(3, ...)``."""
    return dot(vector, anp.sum(projector * vector, axis=1))


def _commutator(projector: Traced, x: Traced) -> Traced:
    """Return [P, X] = P X - X P, for matrices X ``(3, 3, d, ...)``."""
    matrix = projector[:, :, None]
    return anp.sum(matrix[:, :, None] * x[None] - x[:, :, None] * matrix[None], axis=1)


def _chirality(w: Context) -> Traced:
    """Return q₀. The forms in released pickles have none."""
    return getattr(w, "chirality", 0.0)


def _nonconforming_density(projector: Traced, grad: Traced, w: Context) -> Traced:
    """Return the Oseen–Frank density, extended to matrices P that are not projectors.

    The nonconforming rule leaves the manifold in the core of a disclination. There this extension
    is a sum of squares, so it is never negative, and it treats the charges ±½ alike.

    Splay, twist and bend are read from Cₖ = [P, ∂ₖP] = n ∂ₖnᵀ - ∂ₖn nᵀ. That fades in a core, where
    a penalty on the part of ∇P normal to the manifold takes over. See
    docs/theory.md#the-nonconforming-rule.
    """
    commutators = _commutator(projector, grad)
    axes = list(enumerate(w.placement.axes))
    splay_and_bend = sum(commutators[:, j, k] for k, j in axes)  # (∇·n) n - (n·∇)n
    splay = anp.sum(projector * splay_and_bend, axis=1)  # (∇·n) n
    twist = sum(commutators[j - 1, j - 2, k] for k, j in axes)
    normal_part = grad - _commutator(projector, commutators)
    # With the smaller of K₁ and K₃ taken out, no square has a negative factor.
    smaller = anp.minimum(w.splay, w.bend)
    return 0.5 * (
        smaller * dot(splay_and_bend, splay_and_bend)
        + (w.splay - smaller) * dot(splay, splay)
        + (w.bend - smaller) * dot(splay_and_bend - splay, splay_and_bend - splay)
        + w.twist * (twist + _chirality(w)) ** 2
        + (w.splay + w.twist + w.bend) / 6 * anp.sum(normal_part**2, axis=(0, 1, 2))
    )


def _oseen_frank(p: Field, w: Context) -> Traced:
    """Return the density ½ ((K₁ - K₃) (n·∇·P)² + K₂ (n·∇×n + q₀)² + K₃ ‖∇·P‖²).

    This is Frank's density, since ∇·P = (∇·n) n + (n·∇)n has the splay as its part along n and the
    bend as its part across n.
    """
    projector, grad = _projector(p, w)
    if not p.conforming:
        return _nonconforming_density(projector, grad, w)
    axes = list(enumerate(w.placement.axes))
    divergence = sum(grad[:, j, k] for k, j in axes)
    twist = sum(
        dot(projector[j - 1], grad[j - 2, :, k]) - dot(projector[j - 2], grad[j - 1, :, k])
        for k, j in axes
    )
    return 0.5 * (
        (w.splay - w.bend) * _squared_component(projector, divergence)
        + w.twist * (twist + _chirality(w)) ** 2
        + w.bend * dot(divergence, divergence)
    )


class _FrankDensity(Integrand):
    """The density `_oseen_frank`, marked as one per volume for the checks of thermal noise."""

    per_volume = True
    __name__ = _oseen_frank.__name__

    def __call__(self, p: Field, w: Context) -> Traced:
        return _oseen_frank(p, w)


def _saddle_splay(p: Field, w: Context) -> Traced:
    """Return the density ½ K₂₄ (∂ₖPₗₘ ∂ₗPₖₘ − ‖∇·P‖²), which is ½ K₂₄ (tr (∇n)² − (∇·n)²).

    It is a divergence for any matrices P, and so on every rule.
    """
    _, grad = _projector(p, w)
    axes = list(enumerate(w.placement.axes))
    minors = sum(
        dot(grad[i, :, k], grad[j, :, l]) - dot(grad[j, :, k], grad[i, :, l])
        for k, j in axes
        for l, i in axes
    )
    return 0.5 * w.saddle_splay * minors


def _dielectric(p: Field, field: Traced, w: Context) -> Traced:
    """Return the density −½ D·E of the electric `field` E ``(3, ...)``."""
    projector, _ = _projector(p, w)
    # In this form the director drops out exactly, and not just to rounding, where Δε is zero.
    anisotropic = (w.parallel - w.perpendicular) * _squared_component(projector, field)
    return -epsilon_0 / 2 * (w.perpendicular * dot(field, field) + anisotropic)


def _in_given_field(p: Field, w: Context) -> Traced:
    """Return the dielectric density in the electric field ``w.field``."""
    return _dielectric(p, w.field, w)


def _in_potential(u: Field, w: Context) -> Traced:
    """Return the dielectric density of a director and a potential φ, whose field is −∇φ."""
    parts = factors(u)
    if len(parts) < 2 or parts[1].value.shape[:-2] != (1,):
        raise ValueError(
            "Without field=, OseenFrank.dielectric needs a ProductManifold of the director and "
            "Euclidean(1), in this order. The second is the electric potential."
        )
    director, potential = parts[:2]
    directions = np.eye(3)[:, list(w.placement.axes)]
    return _dielectric(director, -anp.einsum("jk,k...->j...", directions, potential.grad[0]), w)


class _Anchoring:
    """The density ½ W (1 − (n·e)²), where e is ``w.easy_axis`` or else the boundary's normal."""

    __name__ = "anchoring"

    def __init__(self, *, has_easy_axis: bool) -> None:
        self.has_easy_axis = has_easy_axis

    def __call__(self, p: Field, w: Context) -> Traced:
        projector, _ = _projector(p, w)
        axis = w.easy_axis if self.has_easy_axis else w.placement.vectors(w.n)
        return 0.5 * w.strength * (1 - _squared_component(projector, axis))


class OseenFrank(Energy):
    """The elastic energy of a nematic or cholesteric::

        ½ ∫ K₁ (∇·n)² + K₂ (n·∇×n + q₀)² + K₃ ‖n × ∇×n‖² − K₂₄ ∇·(n ∇·n + n × ∇×n)

    The director n has no sign. The values are the projectors n nᵀ of ``Grassmannian(3, 1)``, so a
    field may turn by π round a hole. Those of ``Grassmannian(2, 1)`` keep n in the plane of a
    mesh with two coordinates, and else in the xy-plane. Unit vectors of ``Hypersphere(2)`` serve
    where n can be given a sign.

    On the nonconforming rule a field of lines may hold disclinations. Their cores are about a cell
    wide, and without K₂₄ the density is nowhere negative.

    On a mesh of one or two dimensions, n is constant along the other axes, and the energy is per
    unit area or thickness. Each parameter is a constant, a function of x with its components first,
    a dict by subdomain or a `ByCell`.

    Parameters
    ----------
    splay, twist, bend : K₁, K₂ and K₃, in N
    chirality : q₀, in 1/m
        The ground state is a helix of the pitch 2π / q₀, which is right-handed if q₀ is positive.
    saddle_splay : K₂₄, in N, optional
        With all four constants equal to K, the energy is ½ K ∫ ‖∇n‖². Some authors' K₂₄ is half of
        this one. A constant K₂₄ acts only on boundaries where n is not fixed.
    on : str, optional
        A named subdomain.

    Examples
    --------
    >>> import gfe_geom as gfe, numpy as np, skfem
    >>> from geomstats.geometry.grassmannian import Grassmannian
    >>> space = gfe.GFESpace.lagrange(skfem.MeshLine(), Grassmannian(3, 1))
    >>> directors = [0, 1, 0], [0, np.cos(1), np.sin(1)]
    >>> twisted = space.function([np.outer(n, n) for n in directors])
    >>> round(gfe.models.OseenFrank(splay=6, twist=4, bend=8)(twisted), 9)
    2.0
    """

    def __init__(
        self,
        *,
        splay: Parameter,
        twist: Parameter,
        bend: Parameter,
        chirality: Parameter = 0.0,
        saddle_splay: Parameter | None = None,
        on: str | None = None,
    ) -> None:
        energy = Energy(
            _FrankDensity(),
            on=on,
            splay=parameter("splay", splay, "positive"),
            twist=parameter("twist", twist, "positive"),
            bend=parameter("bend", bend, "positive"),
            chirality=parameter("chirality", chirality),
        )
        if saddle_splay is not None:
            constant = parameter("saddle_splay", saddle_splay)
            energy = energy + Energy(_saddle_splay, on=on, saddle_splay=constant)
        super().__init__(energy)

    def dielectric(
        self,
        *,
        parallel: Parameter,
        perpendicular: Parameter,
        field: Parameter | None = None,
        on: str | None = None,
    ) -> Energy:
        """Return the electric energy −½ ε₀ ∫ ε∥ (n·E)² + ε⊥ ‖n × E‖², to be added to this one.

        Without `field`, E = −∇φ is solved for. The target is then the product of the director's and
        ``Euclidean(1)``, which holds φ in volts. Add the result to ``self.on_factor(0)``, fix φ on
        the electrodes, and pass ``maximize=1`` to the solver.

        Parameters
        ----------
        parallel, perpendicular : ε∥ and ε⊥
            The relative permittivities along and across n. In glass or air they are equal.
        field : vector of three components, in V/m, optional
            A given E, on which the director does not act back. It may be a function of ``(x, t)``.
        on : str, optional
            A named subdomain; by default the whole mesh.
        """
        permittivities = {
            "parallel": parameter("parallel", parallel, "positive"),
            "perpendicular": parameter("perpendicular", perpendicular, "positive"),
        }
        if field is None:
            return Energy(_in_potential, on=on, **permittivities)
        given = parameter("field", field, shape=(3,))
        return Energy(_in_given_field, on=on, field=given, **permittivities)

    def anchoring(
        self, strength: Parameter, *, easy_axis: Parameter | None = None, on: str = "boundary"
    ) -> Energy:
        """Return the Rapini–Papoular anchoring ½ ∫ W (1 − (n·e)²), to be added to this energy.

        Parameters
        ----------
        strength : W, in J/m²
            If it is negative, n prefers any direction normal to e.
        easy_axis : vector of three components, optional
            The direction of e; by default the normal of the boundary.
        on : str
            A named boundary; by default the whole.
        """
        optional = {} if easy_axis is None else {"easy_axis": direction("easy_axis", easy_axis)}
        density = _Anchoring(has_easy_axis=easy_axis is not None)
        return Energy(density, on=on, strength=parameter("strength", strength), **optional)
