"""The Dirichlet energy ½ ⟨∇u, ∇u⟩, with its derivatives in closed form on space forms."""

import numpy as np

from gfe_geom.forms.fields import Context, Field
from gfe_geom.forms.local import Local
from gfe_geom.runtime.aliases import Array, Traced
from gfe_geom.runtime.jit import kernel


def dirichlet(u: Field, w: Context) -> Traced:
    return 0.5 * w.inner(u.grad, u.grad)


@kernel
def _add(
    density: Array, flux: Array, hessian: Array, slopes: Array, dx: Array, kappa: float
) -> None:
    """The density in the chart is ½ Σₖ |Pₖ + Sₖ|² + κ (s·Pₖ)²."""
    groups, d, n, lanes = slopes.shape
    for g in range(groups):
        for k in range(d):
            for a in range(n):
                for l in range(lanes):
                    density[g, l] += dx[g, l] * slopes[g, k, a, l] ** 2 / 2
                for l in range(lanes if len(flux) else 0):
                    flux[g, k + 1, a, l] += dx[g, l] * slopes[g, k, a, l]
                for l in range(lanes if len(hessian) else 0):
                    hessian[g, k + 1, a, k + 1, a, l] += dx[g, l]
                for b in range(n if len(hessian) else 0):
                    for l in range(lanes):
                        outer = slopes[g, k, a, l] * slopes[g, k, b, l]
                        hessian[g, 0, a, 0, b, l] += kappa * dx[g, l] * outer


def add_dirichlet(local: Local, dx: Array) -> bool:
    """The `Term.closed_form` of `dirichlet`."""
    space_forms = [jet.space_form for jet in local.jets if jet.space_form is not None]
    if len(space_forms) < len(local.jets):
        return False
    for a, (scale, kappa) in enumerate(space_forms):
        flux = local.flux[a] if local.order else np.empty((0,) * 4)
        hessian = local.hessian_block(a, a) if local.order == 2 else np.empty((0,) * 6)
        _add(local.density, flux, hessian, local.jets[a].slopes, scale * dx, kappa)
    return True
