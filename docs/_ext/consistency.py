"""Fail the build where the manual and the package have drifted apart."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxRole

import gfe_geom

_logger = logging.getLogger(__name__)


class NamedTest(SphinxRole):
    """{test}`paper::a_b` stands for `test_a_b` in some test_paper.py, where it must exist."""

    def run(self) -> tuple[list[nodes.Node], list[nodes.system_message]]:
        file, name = self.text.split("::")
        paths = (self.env.srcdir.parent / "tests").rglob(f"test_{file}.py")
        if not any(f"def test_{name}(" in path.read_text(encoding="utf-8") for path in paths):
            _logger.warning(f"test_{file}.py has no test_{name}", location=self.get_location())
        return [nodes.literal(text=f"test_{file}.py::test_{name}", classes=["test"])], []


def _check_reference(app: Sphinx, env: BuildEnvironment) -> None:
    modules = gfe_geom, gfe_geom.models
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    documented = {
        name
        for name, entry in env.domains["py"].objects.items()
        if entry.objtype in ("class", "exception", "function", "module") and not entry.aliased
    }
    for name in sorted(public ^ (documented - {"gfe_geom"})):
        _logger.warning(f"{name} is in only one of __all__ and api.md")


def setup(app: Sphinx) -> None:
    app.add_role("test", NamedTest())
    app.connect("env-check-consistency", _check_reference)
