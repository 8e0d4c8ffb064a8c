"""Bring the notebooks and their output into the manual."""

import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx


def _copy(app: Sphinx) -> None:
    """Sphinx reads only under docs/. The copy also takes the files that the notebooks write."""
    copy = Path(app.srcdir, "tutorials")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(app.srcdir.parent / "tutorials", copy, ignore=shutil.ignore_patterns(".*"))


def _drop_icon_font(app: Sphinx, page: str, template: str, context: dict, doctree: Any) -> None:
    """matplotlib's player fetches its icons from the network. manual.css draws them instead."""
    if "body" in context:
        context["body"] = re.sub(r"<link[^>]*font-awesome[^>]*>", "", context["body"])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _copy)
    app.connect("html-page-context", _drop_icon_font)
