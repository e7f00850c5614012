"""The site's settings. Its source folder is the repository, so links work here as they do there."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "wtgs"
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/*.md"]
exclude_patterns = [".*", "site"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False

CONTENTS = {
    "Start": "docs/tutorial docs/examples",
    "Guide": "docs/data docs/helpers docs/priors docs/results docs/models docs/runners "
    "docs/wide-data docs/fine-mapping docs/many-fits docs/gpu docs/api",
    "Method": "docs/sampler docs/routes docs/performance docs/paper",
    "Project": "CHANGELOG CONTRIBUTING docs/internals",
}
SOURCE = re.compile(r"^Source: \[([^]]+)\]\(([^)]+)\)$", re.M)
LISTING = r"<details><summary>\1</summary>\n\n```{literalinclude} \2\n```\n\n</details>"


def complete(app, name, text):
    """Add what a page does without in the repository: the contents, and the examples' code."""
    text[0] = SOURCE.sub(LISTING, text[0])
    for caption, pages in CONTENTS.items() if name == root_doc else ():
        entries = "\n".join(pages.split())
        text[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def mathml(writer, node):
    """A browser shows MathML without a script or a network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("mathml", (mathml, None), (mathml, None))
