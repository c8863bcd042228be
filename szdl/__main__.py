"""Makes ``python -m szdl`` the same as the ``szdl`` command."""

import sys

from szdl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
