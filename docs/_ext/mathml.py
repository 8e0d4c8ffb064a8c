"""Turn formulas into MathML during the build, so that pages need no script and no network."""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_CONVERTER = LatexToMathML(fancy_error=False)
# The glyph of a prime is small and raised already. As a superscript it can hardly be read.
_PRIMED = re.compile(r"<msup>(<mi>[^<]*</mi><mo[^>]*>[′″‴]</mo>)</msup>")


def _convert(node: nodes.Element, as_block: bool) -> str:
    try:
        mathml = _CONVERTER.convert_with_local_state(node.astext(), displaystyle=as_block)
    except LatexError as error:
        logging.getLogger(__name__).warning(f"{error} in {node.astext()!r}", location=node)
        return ""
    return _PRIMED.sub(r"<mrow>\1</mrow>", mathml)


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_convert(node, as_block=False))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body += [writer.starttag(node, "div"), _convert(node, as_block=True), "</div>"]
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
