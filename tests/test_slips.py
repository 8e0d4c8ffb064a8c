"""A newcomer's slips get an error that says what to write instead."""

import numpy as np
import pytest
from geomstats.geometry.grassmannian import Grassmannian
from support import S2, square

import gfe_geom as gfe

SPACE = gfe.GFESpace.lagrange(square(2).with_subdomains({"wall": lambda x: x[0] < 9}), S2)
U = SPACE.interpolate([1, 0, 0])
RESULT = gfe.Result(U, ())


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: gfe.defects(RESULT), r"not Result\. Pass its \.u"),
        (lambda: gfe.write_vtk("u.vtu", u=RESULT), r"Pass its function, \.u"),
        (lambda: gfe.write_vtk(U, "u.vtu"), "name comes first"),
        (lambda: SPACE.interpolate(lambda x: [np.cos(x[0]), np.sin(x[0]), 0]), "column_stack"),
        (
            lambda: gfe.GFESpace.lagrange(square(2), Grassmannian(3, 1)).interpolate([1, 0, 0]),
            "the projector",
        ),
        (lambda: gfe.minimize(gfe.models.Harmonic(), U, "wall"), "'wall' is a subdomain"),
        (lambda: gfe.from_image(np.tile([1, 0, 0], (4, 4, 1, 1)), S2), "np.squeeze"),
    ],
)
def test_the_error_gives_the_remedy(call, advice, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=advice):
        call()
