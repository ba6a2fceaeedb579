"""Builds the manual as a site that needs no network. The pages stay plain Markdown, and this file adds the rest."""

import re
import sys
from pathlib import Path
from typing import Any

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

from firedrake_stokes_apost import __version__

del sys.argv[1:]  # PETSc would read them, once the reference imports Firedrake

project = "firedrake-stokes-apost"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinxarg.ext"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
smartquotes = False  # which would turn a flag's two hyphens into a dash
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
add_module_names = False
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_title = project
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def _inline_math(translator: Any, node: nodes.math) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed_math(translator: Any, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _add_contents(_app: Any, page: str, source: list[str]) -> None:
    """The lists of the front page become the table of contents."""
    if page == "index":
        for heading, body in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
            entries = [f"{title} <{path}>" for title, path in re.findall(r"^- \[(.*?)\]\((.*?)\)", body, re.MULTILINE)]
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {heading}", "", *entries, "```", ""])


def _add_notebook(app: Any, page: str, source: list[str]) -> None:
    """A tutorial gets a notebook beside it, without the output and the pictures that its cells will make."""
    if not page.startswith("tutorials/"):
        return
    text = re.sub(r"^```text\n.*?^```\n|^!\[.*?\)\n", "", source[0], flags=re.DOTALL | re.MULTILINE)
    notebook = jupytext.reads(re.sub(r"\]\((\.\./[^)]*)\.(?:md|rst)", r"](\1.html", text), "md")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    (path := Path(app.outdir, f"{page}.ipynb")).parent.mkdir(parents=True, exist_ok=True)
    jupytext.write(notebook, path)
    link = f'<p><a href="{path.name}" download>Open this page as a notebook</a></p>'
    source[0] = source[0].replace("\n\n", f"\n\n{link}\n\n", 1)


def _untyped(_app: Any, kind: str, _name: str, _thing: Any, _options: Any, lines: list[str]) -> None:
    """Napoleon would take an attribute's words before a colon for its type."""
    if kind in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Any) -> None:
    # Browsers set MathML themselves, where MathJax would be fetched.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_displayed_math, None))
    app.connect("autodoc-process-docstring", _untyped, priority=400)
    app.connect("source-read", _add_contents)
    app.connect("source-read", _add_notebook)
