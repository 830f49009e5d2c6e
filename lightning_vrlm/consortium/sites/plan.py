"""The plan file that all sites share."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
import yaml
from hydra.errors import HydraException

from lightning_vrlm import __version__
from lightning_vrlm.consortium.secure import relay
from lightning_vrlm.consortium.secure.endpoint import to_listen_on
from lightning_vrlm.consortium.secure.keys import PrivateKey, PublicKey
from lightning_vrlm.consortium.secure.tls import Peer
from lightning_vrlm.consortium.sites.presence import is_majority
from lightning_vrlm.experiments.runs import config
from lightning_vrlm.experiments.runs.config import Settings
from lightning_vrlm.rules import Fact, refuse
from lightning_vrlm.tables.options import name_key
from lightning_vrlm.task import Site
from lightning_vrlm.text import encoding_of

MOST_SITES = 256
_PORT = 29400
_NO_ADDRESS = "", "null", "~"
_KEYS = "sites", "min_sites", "train", "timeout"
_OWN = "data.root", "data.test", "data.schema", "data.download", "data.mirror", "trainer.accelerator"
_TABLES = "A run on tables begins with `+experiment=sites`."


@dataclass(frozen=True)
class Consortium:
    """What a plan file says.

    Attributes:
        peers: The sites' keys and addresses, in the order of the file.
        min_sites: The fewest sites that may train.
        train: The recipe's options, as Hydra overrides.
        timeout: The seconds of silence after which a site counts as lost.
        relays: The members that hold no data, and join the sites that have no address.
    """

    peers: dict[str, Peer]
    min_sites: int
    train: list[str]
    timeout: float
    relays: dict[str, Peer] = field(default_factory=dict)

    @cached_property
    def sites(self) -> list[str]:
        """The sites' names in the order of the agents. It is by name, as in a run in one process."""
        return sorted(self.peers, key=str.casefold)

    @property
    def first(self) -> str:
        """The first site in the file. If the sites split into equal halves, the half with this one trains."""
        return next(iter(self.peers))

    @property
    def asks_for_diagnostics(self) -> bool:
        return any(re.fullmatch(r"\+*diagnostics=true", line.strip(), re.IGNORECASE) for line in self.train)

    def are_enough(self, present: Collection[str]) -> bool:
        """Whether these sites may train: they are at least `min_sites`, and a majority."""
        return len(present) >= self.min_sites and is_majority(present, len(self.sites), self.first)

    def member(self, name: str) -> str:
        """The plan's spelling of a site's or a relay's name."""
        for site in (*self.sites, *self.relays):
            if name_key(site) == name_key(name):
                return site
        raise ValueError(f"The plan has no site {name!r}. Its sites are {', '.join((*self.sites, *self.relays))}.")

    def key_of(self, name: str, file: Path) -> PrivateKey:
        """Load a member's private key, which must be the one that the plan lists."""
        key, members = PrivateKey.load(file), self.peers | self.relays
        if key.public != members[name].key:
            owner = next((f"{other}'s" for other, peer in members.items() if peer.key == key.public), "not in it")
            raise ValueError(
                f"The plan lists another key for {name} than that in {file}, which is {owner}. Pass this site's own "
                f"file, or give all sites a plan with this key:\n{key.public.line}"
            )
        return key

    def listening_address(self, name: str, asked: str | None) -> str | None:
        """Where a member listens: at the address `asked` for by `--listen`, or else at the plan's, if any."""
        listed = (self.peers | self.relays)[name].address
        if asked and not listed:
            raise ValueError(f"The plan gives {name} no address, so no site would call it. Leave out --listen.")
        return address(asked) if asked else listed and to_listen_on(listed)

    def site(self, name: str, data: Path | None = None) -> Site:
        return Site(self.sites.index(name), len(self.sites), name, data)

    def settings(self, data: Path | None) -> Settings:
        """The recipe's settings for a site with that data folder. It refuses what cannot work between sites."""
        for line in self.train:
            _refuse_reaching_out(line)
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
        tables = settings["data"].get("name") == "tables"
        refuse(
            {
                Fact.PLAN: True,
                Fact.TUNING: settings["tune"],
                Fact.PARTICIPATION: settings["strategy"]["participation"] != 1,
                Fact.PRIVACY: "privacy" in settings,
                Fact.RESUMING: settings["ckpt_path"],
                Fact.LEDGER_OPTION: "ledger" in settings.get("privacy", ()),
                Fact.WANDB: settings["logger"]["name"] == "wandb",
                Fact.TABLES_NOT_BY_SITE: tables and settings["partition"]["name"] != "by_site",
                Fact.NAMED_SITES: True,
                Fact.OTHER_AGENT_COUNT: settings["agents"] not in (None, len(self.sites)) and len(self.sites),
            }
        )
        settings["agents"] = None
        strategy = settings["strategy"]
        if strategy["secure_sums"] is None:
            own_links = settings["topology"]["name"] not in ("default", "complete") or strategy["compression"]
            strategy["secure_sums"] = tables and len(self.sites) > 2 and not (own_links or strategy["link_loss"])
        if "download" in settings["data"]:  # A site talks to the plan's sites alone.
            settings["data"]["download"] = False
        settings["trainer"].update(devices=1, num_nodes=1)
        return settings

    def facts(self, settings: Settings) -> dict[str, Any]:
        """What all sites must have in common."""
        shared = {f"`{key}`": value for key, value in config.flatten(settings) if not _is_own(key)}
        return {
            "the version of lightning-vrlm": __version__,
            "the version of torch": ".".join(torch.__version__.split(".")[:2]),
            "the version of Lightning": ".".join(lightning.__version__.split(".")[:2]),
            **{f"`{key}`": getattr(self, key) for key in ("sites", "min_sites", "timeout")},
            "`sites`, in the first place": self.first,
            **{f"`sites`, the key of {name}": peer.key.fingerprint for name, peer in self.peers.items()},
            **{f"`sites`, the address of {name}": peer.address for name, peer in self.peers.items()},
            **{
                f"`sites`, the relay {name}": [peer.key.fingerprint, peer.address] for name, peer in self.relays.items()
            },
            "`diagnostics`, as asked for": self.asks_for_diagnostics,
            **shared,
        }


def _refuse_reaching_out(line: str) -> None:
    """Refuse an override with which Hydra would import a package, read any YAML file, or read the environment.

    What it read there could end up in the settings, which a site sends to the others.
    """
    key, _, value = re.sub(r"[\\\s'\"]", "", line).lstrip("+~").partition("=")
    from_afar = (config.FOLDER / key.strip("/")).is_dir() and re.search(r"[./$]", value)
    if (
        key.startswith("hydra")
        or re.search("[@/]", key.partition("data.reference.")[0])
        or from_afar
        or re.search(r"\$\{.*[:$]", value)
    ):
        raise ValueError(
            f"A plan cannot set Hydra's own options, take a config from elsewhere, or call a resolver. Remove {line!r}."
        )


def _is_own(key: str) -> bool:
    """Whether a setting may differ between sites. The schema's path may, since its content is compared."""
    return key in _OWN or key.startswith(("logger.", "trainer.enable_"))


def read(path: Path) -> Consortium:
    """Read and check a plan file."""
    try:
        content = path.read_bytes()
        return _checked(yaml.load(content.decode(encoding_of(content) or "utf-8"), _Loader))
    except yaml.YAMLError as error:
        advice = 'Indent with spaces, and quote an entry that has brackets, as in "data.exclude=[a,b]".'
        raise ValueError(f"{path}: {error}\n{advice}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _checked(given: Any) -> Consortium:
    if not isinstance(given, dict):
        raise ValueError("A plan has the entries `sites:`, `train: [...]` and, if you like, `min_sites: N`.")
    plan = {name_key(key).replace(" ", "_"): value for key, value in given.items()}
    if unknown := [key for key in plan if key not in _KEYS]:
        raise ValueError(f"A plan has no key {unknown[0]!r}. Its keys are {', '.join(_KEYS)}.")
    if not isinstance(plan.get("train"), list) or not all(isinstance(each, str) and each for each in plan["train"]):
        raise ValueError("`train` must be a list, as in `train: [first, second]`. Quote an entry that has a comma.")
    sites = plan.get("sites")
    if not isinstance(sites, dict) or not 0 < len(sites) <= MOST_SITES or "" in sites:
        raise ValueError(
            f"`sites` must have 1 to {MOST_SITES} lines, each like `north: {{address: HOST:PORT, key: KEY}}`."
        )
    if twice := [name for name, count in Counter(map(name_key, sites)).items() if count > 1]:
        raise ValueError(f"`sites` lists {twice[0]!r} twice. Give each site a name of its own.")
    peers = {name: _peer(name, entry) for name, entry in sites.items()}
    for what in ("key", "address"):
        holders = Counter(getattr(peer, what) for peer in peers.values())
        if same := [name for name, peer in peers.items() if getattr(peer, what) and holders[getattr(peer, what)] > 1]:
            raise ValueError(f"{same[0]} has the same {what} as another site. Each needs its own.")
    relays = {name: peers.pop(name) for name, entry in sites.items() if _is_relay(name, entry)}
    if not peers:
        raise ValueError("The plan has only relays. List the sites that hold data too.")
    if len(peers) > 1 and not relays and not any(peer.address for peer in peers.values()):
        raise ValueError("No site has an `address`, so none could call another. Give one an address, or add a relay.")
    if relays and sum(not peer.address for peer in peers.values()) > relay.MOST_SITES:
        raise ValueError(f"Relays serve up to {relay.MOST_SITES} sites. Give the others an `address`.")
    least = str(plan.get("min_sites", len(peers)))
    timeout = str(plan.get("timeout", 30))
    half = (len(peers) + 1) // 2
    if not least.isdecimal() or not half <= int(least) <= len(peers):
        raise ValueError(
            f"`min_sites` must be a whole number from {half} to {len(peers)}, not {least!r}. With fewer than half of "
            "the sites, a split network could train two models."
        )
    if not timeout.isdecimal() or int(timeout) < 5:
        raise ValueError(f"`timeout` must be a whole number of seconds, 5 or more, not {timeout!r}.")
    return Consortium(peers, int(least), plan["train"], int(timeout), relays)


def _is_relay(name: str, entry: dict[str, str]) -> bool:
    given = {name_key(key): value.strip().lower() for key, value in entry.items()}
    if given.get("relay", "false") not in ("true", "yes", "false", "no"):
        raise ValueError(f"The `relay` of {name!r} must be true or false, not {given['relay']!r}.")
    found = given.get("relay") in ("true", "yes")
    if found and given.get("address", "") in _NO_ADDRESS:
        raise ValueError(f"The relay {name!r} needs an `address`, which all sites can dial.")
    return found


def _peer(name: str, entry: Any) -> Peer:
    entry = {name_key(key): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    if entry.keys() - {"address", "relay"} != {"key"} or not all(isinstance(value, str) for value in entry.values()):
        raise ValueError(
            f"The site {name!r} needs a `key`, which `vrlm-key FILE` prints there, and an `address` unless it only "
            'dials out, as in `{address: "HOST:PORT", key: "..."}`.'
        )
    try:
        key = PublicKey.parse(entry["key"])
    except ValueError as error:
        raise ValueError(f"The key of {name!r} cannot be read. {error}") from error
    return Peer(key, address(entry["address"]) if entry.get("address", "").strip() not in _NO_ADDRESS else None)


def address(text: str) -> str:
    """The address as `host:port`, given that or a host alone."""
    found = re.fullmatch(r"([a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::(\d{1,5}))?", text.strip().lower())
    if not found or not 0 < int(found[2] or _PORT) < 2**16:
        raise ValueError(f"{text!r} is no address. Write HOST:PORT, as in 10.0.0.1:{_PORT} or [fd00::1]:{_PORT}.")
    return f"{found[1]}:{int(found[2] or _PORT)}"


def proxy(text: str) -> str:
    """The proxy as `http://host:port`, given that or `host:port`. A name and a password may stand before the host."""
    found = re.fullmatch(
        r"(?:http://)?([^/@\s]+@)?((?:[\w.-]+|\[[0-9a-f:.]+\]):\d{1,5})/?", text.strip(), re.IGNORECASE
    )
    if not found:  # It may hold a password, so it is not quoted.
        raise ValueError("--proxy must be an HTTP proxy with its port, as in --proxy http://proxy.example:3128")
    return f"http://{found[1] or ''}{found[2]}"


class _Loader(yaml.BaseLoader):
    """A YAML loader that refuses repeated keys, and keeps values as text so that `no` and `007` can name sites."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        if twice := [key for key, count in Counter(str(key.value) for key, _ in node.value).items() if count > 1]:
            raise ValueError(f"The plan lists {twice[0]!r} twice. Keep one.")
        return super().construct_mapping(node, deep)


def differences(own: dict[str, Any], other: dict[str, Any], whose: str) -> list[str]:
    """A line for each fact in which this site differs from the site `whose`."""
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
