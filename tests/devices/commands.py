"""`vrlm-train` or `vrlm-site`, by the first argument, in a process that has the device under test."""

import sys

from lightning_vrlm.commands import site
from lightning_vrlm.commands import train as training
from lightning_vrlm.experiments.runs import launch
from tests.devices.support import DEVICE


def on_the_device(trainer, agents, fit_machine=launch.fit_machine):
    trainer["accelerator"] = DEVICE
    fit_machine(trainer, agents)


if __name__ == "__main__":
    launch.fit_machine = on_the_device
    {"train": training.main, "site": site.main}[sys.argv.pop(1)]()
