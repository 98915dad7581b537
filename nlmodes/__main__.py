"""`python -m nlmodes` is the `nlmodes` command."""

import sys

from nlmodes.cli import main

if __name__ == "__main__":
    sys.exit(main())
