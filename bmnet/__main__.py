"""``python -m bmnet``."""

import sys

from bmnet.cli import main

if __name__ == "__main__":
    sys.exit(main())
