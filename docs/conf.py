"""The settings of the manual's site. `nox -s docs` builds it."""

import sys
from pathlib import Path

from pcovr_gpu import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, author, release = "pcovr_gpu", "The pcovr_gpu developers", __version__
copyright = f"{author}, under the BSD 3-Clause licence"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "reference_pages",
]
exclude_patterns = ["_build", "sg_execution_times.rst"]
default_role = "literal"  # The docstrings put names between single backticks.
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]

autodoc_typehints = "none"  # The docstrings give each type with its shape.
autosummary_generate = True
numpydoc_show_class_members = False
templates_path = ["_templates"]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "run_stale_examples": True,  # A change to the library can change a tutorial's output.
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "remove_config_comments": True,
    "capture_repr": ("_repr_html_",),
    "ignore_repr_types": r"matplotlib|pcovr_gpu\.estimators",
}

html_theme = "pydata_sphinx_theme"
html_title = f"pcovr_gpu {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_copy_source = False
html_sidebars: dict[str, list[str]] = {"getting-started": [], "glossary": [], "contributing": []}
html_theme_options = {"header_links_before_dropdown": 6, "navbar_align": "left"}
