"""`python -m tiledmpg`."""

import sys

from tiledmpg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
