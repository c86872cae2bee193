"""Run a script on a simulated device, and print its counts."""

import argparse
import runpy
import sys

from tests.devices.simulator import counted
from tests.devices.simulator.device import install

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.devices.simulator", description=__doc__)
    parser.add_argument("device", choices=["cuda", "mps"])
    parser.add_argument("script", nargs=argparse.PARSER, help="its path, and its arguments")
    options = parser.parse_args()
    install(options.device)
    sys.argv = options.script
    with counted() as counts:
        runpy.run_path(options.script[0], run_name="__main__")
    print(f"{counts.waits:,} waits for the device, {counts.kernels:,} kernels")
    for site, waits in counts.sites.most_common(10):
        print(f"{waits:7,}  {site}")
