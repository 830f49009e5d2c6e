"""`vrlm-site` within a network namespace, whose name is the first argument."""

import sys

from benchmarks.namespaces import Host
from lightning_vrlm.sites.command import main

if __name__ == "__main__":
    if sys.argv[1]:
        Host(sys.argv[1], "").enter()
    main(sys.argv[2:])
