"""The plan file that all sites share."""

from collections import Counter
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from hydra.errors import HydraException
from torch.distributed.elastic.rendezvous.utils import parse_rendezvous_endpoint

from lightning_vrlm.runs import config
from lightning_vrlm.runs.config import Settings
from lightning_vrlm.runs.task import Site
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.text import encoding_of

MOST_SITES = 256
_KEYS = "meet", "sites", "min_sites", "train", "timeout"
_OWN = "data.root", "data.test", "data.schema", "data.download", "data.mirror", "trainer.accelerator"
_TABLES = "A run on tables begins with `+experiment=sites`."


@dataclass(frozen=True)
class Consortium:
    """What a plan file says.

    Attributes:
        host: The first site listed, whose machine has the `address`.
        sites: In the order of the agents, which is that of a run in one process.
        timeout: The seconds of silence after which a site counts as lost.
    """

    address: str
    port: int
    host: str
    sites: list[str]
    min_sites: int
    train: list[str]
    timeout: float

    @property
    def meet(self) -> str:
        return f"{self.address}:{self.port}"

    def member(self, name: str) -> str:
        """The plan's spelling of a site's name."""
        for site in self.sites:
            if name_key(site) == name_key(name):
                return site
        raise ValueError(f"The plan has no site {name!r}. Its sites are {', '.join(self.sites)}.")

    def site(self, name: str, data: Path | None = None) -> Site:
        return Site(self.sites.index(name), len(self.sites), name, data)

    def settings(self, data: Path | None) -> Settings:
        try:
            composed = config.compose(self.train)
        except HydraException as error:
            raise ValueError(
                f"The plan's `train` is not understood: {str(error).splitlines()[0]}. {_TABLES}"
            ) from error
        if "task" not in composed and composed.data.name == "digits" and "data=digits" not in self.train:
            raise ValueError(f"The plan's `train` names no data or task, so `--data` would not be read. {_TABLES}")
        if "task" not in composed and data is None:
            raise ValueError("Pass the folder with this site's data as `--data`.")
        composed.data.root = data and str(data).replace("${", "\\${")
        settings = config.resolve(composed, self.train)
        if settings["ckpt_path"]:
            raise ValueError("Each site finds its own checkpoints in `--out`. Remove `ckpt_path` from the plan.")
        if settings["agents"] not in (None, len(self.sites)):
            raise ValueError(f"The {len(self.sites)} sites are the agents. Remove `agents` from the plan.")
        settings["agents"] = None
        settings["trainer"].update(devices=1, num_nodes=1)
        return settings

    def facts(self, settings: Settings) -> dict[str, Any]:
        """What every site must have in common with the host."""
        shared = {f"`{key}`": value for key, value in config.flatten(settings) if not _is_own(key)}
        return {
            "the version of lightning-vrlm": version("lightning-vrlm"),
            "the version of torch": ".".join(torch.__version__.split(".")[:2]),
            "the version of Lightning": ".".join(lightning.__version__.split(".")[:2]),
            **{f"`{key}`": getattr(self, key) for key in ("sites", "min_sites", "timeout")},
            **shared,
        }


def _is_own(key: str) -> bool:
    """Whether each site may set it otherwise. The schema is compared by its content."""
    return key in _OWN or key.startswith(("logger.", "trainer.enable_"))


def read(path: Path) -> Consortium:
    try:
        # Every value stays text, so that sites called `no` or `007` keep their names.
        content = path.read_bytes()
        return _checked(yaml.load(content.decode(encoding_of(content) or "utf-8"), yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise ValueError(f'{path}: {error}\nQuote an entry that has brackets, as in "data.exclude=[a,b]".') from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _checked(given: Any) -> Consortium:
    if not isinstance(given, dict):
        raise ValueError("A plan has the lines `meet: HOST:PORT`, `sites: [...]`, `min_sites: N` and `train: [...]`.")
    plan = {name_key(key).replace(" ", "_"): value for key, value in given.items()}
    if unknown := [key for key in plan if key not in _KEYS]:
        raise ValueError(f"A plan has no key {unknown[0]!r}. Its keys are {', '.join(_KEYS)}.")
    for key in ("sites", "train"):
        if not isinstance(plan.get(key), list) or not all(isinstance(each, str) and each for each in plan[key]):
            raise ValueError(
                f"`{key}` must be a list, as in `{key}: [first, second]`. Quote an entry that has a comma."
            )
    sites = plan["sites"]
    if not 0 < len(sites) <= MOST_SITES:
        raise ValueError(f"`sites` must list 1 to {MOST_SITES} sites, not {len(sites):,}.")
    if twice := [name for name, count in Counter(map(name_key, sites)).items() if count > 1]:
        raise ValueError(f"`sites` lists {twice[0]!r} twice. Give each site a name of its own.")
    if not isinstance(plan.get("meet"), str) or not plan["meet"].strip():
        raise ValueError(f"`meet` must give the address of {sites[0]}, the first site, as in `meet: 10.0.0.1:29400`.")
    least, timeout = str(plan.get("min_sites", len(sites))), str(plan.get("timeout", 30))
    if not least.isdecimal() or not 1 <= int(least) <= len(sites):
        raise ValueError(f"`min_sites` must be a whole number from 1 to {len(sites)}, not {least!r}.")
    if not timeout.isdecimal() or int(timeout) < 5:
        raise ValueError(f"`timeout` must be a whole number of seconds, 5 or more, not {timeout!r}.")
    address, port = parse_rendezvous_endpoint(plan["meet"], default_port=29400)
    return Consortium(address, port, sites[0], sorted(sites, key=str.casefold), int(least), plan["train"], int(timeout))


def differences(own: dict[str, Any], other: dict[str, Any], whose: str) -> list[str]:
    found = []
    for name in {**own, **other}:
        here, there = own.get(name), other.get(name)
        if here == there:
            continue
        if isinstance(here, list) and isinstance(there, list) and (set(map(str, here)) != set(map(str, there))):
            sides = ("here", here, there), (f"at {whose}", there, here)
            only = ((where, [each for each in one if each not in two]) for where, one, two in sides)
            found.append(f"{name}: " + ", and ".join(f"{some[:20]} only {where}" for where, some in only if some))
        else:
            found.append(f"{name}: {here!r} here, and {there!r} at {whose}")
    return found
