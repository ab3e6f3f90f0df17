"""The settings of the manual's site. Build it with `sphinx-build -W docs build/manual`."""

import re
from importlib.metadata import version as installed_version

project = "taupovm"
author = "The taupovm developers"
release = installed_version("taupovm")

# The MathJax extension brings its scripts and fonts along, so formulas need no network.
extensions = ["myst_nb", "sphinx_copybutton", "sphinx-mathjax-offline"]
exclude_patterns = ["tools", "**/.ipynb_checkpoints"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The notebook is stored with its outputs, and CI runs it apart from this build.
nb_execution_mode = "off"
nb_merge_streams = True
highlight_language = "text"
# They would turn the two hyphens of a flag into a dash.
smartquotes = False

html_theme = "furo"
html_title = f"taupovm {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
# A browser refuses to fetch the excerpts for a site that is opened from disk.
html_show_search_summary = False
html_show_copyright = False


def add_sidebar(app, name, source):
    """Make the sidebar from the lists on the front page, so that the contents are written only once."""
    if name != "index":
        return
    for group in source[0].split("\n### ")[1:]:
        caption = group.splitlines()[0]
        entries = re.findall(r"^- \[(.+?)\]\((.+?)\.\w+\)", group, re.M)
        pages = "\n".join(f"{title} <{page}>" for title, page in entries)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_sidebar)
