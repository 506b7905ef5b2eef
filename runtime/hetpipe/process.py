"""A training pod's command, under the name by which every operator starts it."""

import sys

from hetpipe.launch.pod.train import main

if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
