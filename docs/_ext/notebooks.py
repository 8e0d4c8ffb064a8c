"""Copy tutorials/ under docs/, where Sphinx can read it and the notebooks may write their files."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx


def _copy(app: Sphinx) -> None:
    copy = Path(app.srcdir, "tutorials")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(app.srcdir.parent / "tutorials", copy, ignore=shutil.ignore_patterns(".*"))
    for notebook in copy.glob("*.ipynb"):
        notebook.write_bytes(notebook.read_bytes().replace(b"](../docs/", b"](../"))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _copy)
