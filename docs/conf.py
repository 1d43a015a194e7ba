"""Sphinx settings; ``make docs`` builds the site."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "generate"))

project = "dolfinx_cr"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = "dolfinx_cr"
html_show_copyright = False
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

# The chapters run when the site is built. The demos take too long, so their pictures are stored.
sphinx_gallery_conf = {
    "examples_dirs": ["../tutorial", "../demos"],
    "gallery_dirs": ["chapters", "gallery"],
    "filename_pattern": r"/tutorial/\d_\w+\.py$",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("scraper.saved_pictures",),
    "default_thumb_file": str(Path(__file__).parent / "images" / "basis_functions.png"),
    "remove_config_comments": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "show_signature": False,
    "abort_on_example_error": True,
}
