"""Sphinx's settings. `make docs` builds the site, and fails on a broken link or anchor."""

project = html_title = "dcr_lightning"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4  # As on GitHub, so that a link works in both places.
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
