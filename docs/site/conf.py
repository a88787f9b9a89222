"""The manual as a site: `sphinx-build -W -c docs/site . site`, from the top of a clone.

The whole clone is the source folder, so that a link means the same here as in plain Markdown.
"""

import sys
from pathlib import Path

import jaxlfp

sys.path.insert(0, str(Path(__file__).parent))

project, author, copyright = "jaxlfp", "The jaxlfp developers", "The jaxlfp developers"
release = jaxlfp.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "plain_pages",
    "plain_text",
]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb", "examples/*/README.md"]
exclude_patterns = [".*", "site", "jupyter_execute"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes alone: the quotes in a docstring are those of a Python string.
nb_execution_mode = "off"  # The notebooks hold their pictures, and .ci/notebooks.py runs them.
nb_output_stderr = "remove"
nb_merge_streams = True
# A slider needs a running kernel, so the site shows its description.
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
# Names that share a description stay on one line.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxlfp {release}"
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
