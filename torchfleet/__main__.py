"""`python -m torchfleet`."""

import sys

from torchfleet.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
