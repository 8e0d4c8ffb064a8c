"""Show the pages of gallery/ by the pictures that their scripts draw during the build."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from sphinx.util.nodes import make_refnode


class Gallery(SphinxDirective):
    """Takes one page a line. The tiles are filled in once all pages have run."""

    has_content = True

    def run(self) -> list[nodes.Node]:
        return [nodes.container(classes=["gallery"], pages=list(self.content))]


def _tile(app: Sphinx, here: str, page: str) -> nodes.Node:
    images = list(app.env.get_doctree(page).findall(nodes.image))
    if not images and app.config.nb_execution_mode != "off":
        logging.getLogger(__name__).warning(f"{page} draws no picture", location=here)
    title = app.env.titles[page].astext()
    pictures = [nodes.image(uri=i["uri"], candidates=i["candidates"], alt="") for i in images[-1:]]
    link = make_refnode(app.builder, here, page, None, [*pictures, nodes.inline(text=title)])
    return nodes.paragraph("", "", link)


def _fill(app: Sphinx, doctree: nodes.document, here: str) -> None:
    for gallery in list(doctree.findall(nodes.container)):
        gallery.extend(_tile(app, here, page) for page in gallery.get("pages", []))


def setup(app: Sphinx) -> None:
    app.add_directive("gallery", Gallery)
    app.connect("doctree-resolved", _fill)
