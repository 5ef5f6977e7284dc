"""The same as `palmap predict`."""

import sys

from palmap.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
