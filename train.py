"""The same as `lwr-gym train`."""

import sys

from lwr_gym.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
