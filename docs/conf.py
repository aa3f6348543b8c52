"""How Sphinx builds the site. `make docs` runs it, with every warning an error."""

import logging
import sys
from pathlib import Path

from pensionjax import __version__

sys.path.insert(0, str(Path(__file__).parent / "site"))
logging.basicConfig(level=logging.WARNING)  # before the theme's a11y_pygments sets it to INFO

project = "pensionjax"
release = __version__
extensions = ["myst_nb", "mathml", "reference"]

# The pages are written for GitHub, so these give its mathematics and its anchors.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # quoted values are typed as they stand
highlight_language = "text"

nb_execution_mode = "force"  # a cache would keep outputs that the library no longer gives
nb_execution_in_temp = True
nb_execution_timeout = 900
nb_execution_raise_on_error = True

maximum_signature_line_length = 88
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pensionjax {release}"
html_math_renderer = "mathml"
html_static_path = ["site/manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
