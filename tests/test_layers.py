"""A folder imports only from those before it."""

import ast
from pathlib import Path

import pytest

import gfe_geom

ORDER = ["geometry", "interpolation", "spaces", "forms", "solvers", "models", "io", "plotting"]
    "geometry",
    "interpolation",
    "spaces",
    "forms",
    "solvers",
    "models",
    "archive",
    "io",
    "plotting",
]


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    files = list((Path(gfe_geom.__file__).parent / folder).rglob("*.py"))
    imported = {
        node.module.split(".")[1]
        for file in files
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("gfe_geom.")
    }
    assert imported and not imported & set(ORDER[ORDER.index(folder) + 1 :])
