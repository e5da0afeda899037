"""Sphinx's settings, for ``./run docs``.

The site's sources are the checkout's own files, so that the links between them work both on the
site and where the pages are read as Markdown. README.md is the front page.
"""

import logging
import re
import shutil
from pathlib import Path

from docutils import nodes
from firedrake import PETSc
from sphinx.application import Sphinx

from fd_bddc import __version__

ROOT = Path(__file__).parents[1]
LESSONS = ["docs/tutorial", "docs/primer", "examples/gallery/README", "examples/labs/README"]

PETSc.Options()["options_left"] = False  # PETSc reads Sphinx's command line too.
logging.getLogger("traitlets").setLevel(logging.WARNING)  # Importing Firedrake makes it talkative.

project, release = "fd_bddc", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax",
              "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "install_notes.md", "docs/*.md", "docs/*.rst",
                    "examples/*/README.md", "examples/labs/*.py", "examples/labs/solutions/*.py"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# A lab runs again only when its code has changed. Delete build/ to run them all.
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", f"fd_bddc {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = False


def contents(pages: list[str], caption: str = "") -> str:
    """A table of contents that shows in the sidebar alone."""
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "".join(f"/{page}\n" for page in pages) + "```\n"


def pages(pattern: str) -> list[str]:
    return sorted(str(path.relative_to(ROOT).with_suffix("")) for path in ROOT.glob(pattern))


def add_what_markdown_lacks(app: Sphinx, name: str, source: list[str]) -> None:
    """Tables of contents, and the code of each script of the gallery folded below its picture."""
    if name == "README":
        # The manual follows the order of the front page's table.
        listed = re.findall(r"^\| \[.*?\]\((docs/\w+)\.md\)", source[0], re.MULTILINE)
        manual = [page for page in dict.fromkeys(["install_notes", *listed, *pages("docs/*.md")])
                  if page not in LESSONS]
        source[0] += contents(LESSONS, "Learn") + contents([*manual, "docs/reference"], "Manual")
    elif name == "examples/labs/README":
        source[0] += contents(pages("examples/labs/*.py") + pages("examples/labs/solutions/*.py"))
    elif name == "examples/gallery/README":
        folded = (r"\g<0>\n<details><summary>Show \1.py</summary>\n\n"
                  r"```{literalinclude} \1.py\n```\n\n</details>\n")
        source[0] = re.sub(r"\(images/(\w+)\.png\)\n", folded, source[0])


def offer_scripts(app: Sphinx, name: str, source: list[str]) -> None:
    """Make a link to a script a download. Only the labs are pages."""
    if not name.startswith("examples/labs/"):
        source[0] = re.sub(r"\]\((?![^)]*(?:labs/|://))([^)]+\.py)\)", r"](path:\1)", source[0])


def drop_progress_bars(app: Sphinx, page: nodes.document) -> None:
    """A lab's output would keep every frame of each bar."""
    for block in page.findall(nodes.literal_block):
        if "stream" in block["classes"]:
            block.rawsource = re.sub(r".* \|[█ ]*\| \d+/\d+, \d+ s[ \r]*\n+", "", block.astext())
            block[:] = [nodes.Text(block.rawsource)]


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Browsers and servers look for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_what_markdown_lacks)
    app.connect("source-read", offer_scripts)
    app.connect("doctree-read", drop_progress_bars)
    app.connect("build-finished", add_index)
