"""A link pod's command."""

import sys

from hetpipe.launch.pod.link import main

if __name__ == "__main__":
    main(*sys.argv[1:])
