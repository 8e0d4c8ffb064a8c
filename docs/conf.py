"""Sphinx settings. `make docs` builds the manual and runs every example in it."""

import os
import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "gfe_geom"
release = installed_version(project)
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "consistency",
    "gallery",
    "mathml",
    "notebooks",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"  # a cache would notice edits of a page, but not of the package
nb_execution_show_tb = True  # a failing cell is a warning, which -W makes an error
nb_execution_timeout = 600  # the first cell to use a kernel compiles it
nb_merge_streams = True
os.environ["TQDM_DISABLE"] = "1"

# Jupyter searches this path first, and runs the kernel that it finds there with sys.executable.
os.environ["JUPYTER_PATH"] = str(Path(sys.prefix, "share", "jupyter"))
nb_kernel_rgx_aliases = {".*": "python3"}
os.environ.pop("MPLBACKEND", None)  # only the kernel's own backend puts figures in the page

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
