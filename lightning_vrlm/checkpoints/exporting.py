"""Loading a checkpoint's weights into a plain network, with no module or method around it."""

import os
from typing import Any, TypeVar

import torch
from torch import nn

from lightning_vrlm.checkpoints import per_site
from lightning_vrlm.checkpoints.layout import KEY, SINGLE_FILE, require_known

Network = TypeVar("Network", bound=nn.Module)


def load_network(checkpoint: str | os.PathLike[str], network: Network, agent: int | None = None) -> Network:
    """Give a plain network the agents' average from a checkpoint, or one agent's own weights.

    Args:
        checkpoint: The path of the checkpoint file.
        network: A network built like the one that was trained, such as a ready problem's `model`. It is found in the
            checkpoint by its weights' names and shapes, so neither the module around it nor a method is needed.
        agent: Take this agent's own parameters and buffers in place of the average, including those that it does not
            share. Agents are numbered from 0.

    Returns:
        `network` itself, in evaluation mode.

    Raises:
        ValueError: If no part of the checkpoint fits the network or several do, or it holds no state of `agent`.
    """
    saved = _load(checkpoint)["state_dict"] if agent is None else _of_agent(checkpoint, agent)
    saved = {name.replace("_orig_mod.", ""): value for name, value in saved.items()}
    shapes = {name: getattr(value, "shape", None) for name, value in network.state_dict().items()}
    # The network may lie under any prefix of the module's names. Its first weight's name gives the candidates.
    first = next(iter(shapes), "")
    prefixes = [name.removesuffix(first) for name in saved if f".{name}".endswith(f".{first}")]
    pieces = {
        prefix: {n.removeprefix(prefix): v for n, v in saved.items() if n.startswith(prefix)} for prefix in prefixes
    }
    fitting = [p for p, part in pieces.items() if {n: getattr(v, "shape", None) for n, v in part.items()} == shapes]
    if len(fitting) != 1:
        found = f"several parts, {fitting}, have" if fitting else f"no part of {list(saved)[:6]}, ... has"
        raise ValueError(
            f"In {checkpoint}, {found} the names and shapes of this network's weights, {list(shapes)[:4]}, ... "
            "Build it as it was trained, or load the whole module with `load_from_checkpoint`."
        )
    network.load_state_dict(pieces[fitting[0]])
    return network.eval()


def _load(path: Any) -> dict[str, Any]:
    return torch.load(path, map_location="cpu", weights_only=True)


def _of_agent(path: Any, agent: int) -> dict[str, Any]:
    """The checkpoint's `state_dict`, with one agent's own values in place of the average."""
    whole = _load(path)
    require_known(whole)
    if whole.get(KEY, {}).get("version", SINGLE_FILE) != SINGLE_FILE and "agents" not in whole[KEY]:
        # This is the head of a per-site checkpoint, so the agent's state is in the newest part that holds it.
        held = [part for part in per_site.beside(per_site.head_of(path)) if agent in part.agents]
        whole = _load(max(held, key=lambda part: part.save).path) if held else {}
    if (state := whole.get(KEY, {}).get("agents", {}).get(agent)) is None:
        raise ValueError(
            f"{path} holds no state of agent {agent!r}. Agents are numbered from 0, a per-site checkpoint has only "
            "those of its own machine, and one of weights alone has none. Leave out `agent` to get the average."
        )
    saved = whole["state_dict"]
    own = dict(state.get("tensors") or state["buffers"])
    if names := whole[KEY]["columns"]:
        row = torch.cat([state["state"]["x"], state["state"]["y"]])
        values = row.split([saved[name].numel() for name in names])
        own |= {name: value.view(saved[name].shape) for name, value in zip(names, values, strict=True)}
    for name in own.keys() & saved.keys():
        # In place, so that a tied weight changes under all its names.
        in_place = saved[name].shape == own[name].shape and saved[name].layout == torch.strided
        saved[name] = saved[name].copy_(own[name]) if in_place else own[name]
    return saved
