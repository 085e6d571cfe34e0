"""`python -m ddp` is the `ddp` command."""

import sys

from ddp.cli import main

if __name__ == "__main__":
    sys.exit(main())
