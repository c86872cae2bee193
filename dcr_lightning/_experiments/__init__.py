"""The experiments of the paper, behind ``dcr reproduce``. Nothing in the core imports them."""
