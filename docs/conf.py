"""Sphinx settings. `make docs` builds the manual."""

import shutil
from pathlib import Path

project = "pymc_pcn"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "pydata_sphinx_theme"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
nb_execution_mode = "off"  # the notebooks are stored with their output, and the tests run them

# Sphinx reads only what is under this folder.
here = Path(__file__).parent
(here / "notebooks").mkdir(exist_ok=True)
for notebook in (here.parent / "examples" / "notebooks").glob("*.ipynb"):
    shutil.copy(notebook, here / "notebooks")
