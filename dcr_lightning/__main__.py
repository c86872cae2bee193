"""``python -m dcr_lightning`` is the ``dcr`` command."""

import sys

from dcr_lightning._cli import main

if __name__ == "__main__":
    sys.exit(main())
