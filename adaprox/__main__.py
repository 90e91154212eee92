"""The entry point of the `adaprox` command."""

import sys

from adaprox.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
