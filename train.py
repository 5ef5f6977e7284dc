"""The same as `palmap train`."""

import sys

from palmap.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
