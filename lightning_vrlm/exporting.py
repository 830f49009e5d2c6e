"""The plain trained network in a checkpoint."""

import os
from typing import TypeVar

import torch
from torch import nn

Network = TypeVar("Network", bound=nn.Module)


def load_network(checkpoint: str | os.PathLike[str], network: Network) -> Network:
    """Give `network` the agents' average from a checkpoint, and return it in evaluation mode.

    Args:
        network: Built like the one that was trained, such as a ready problem's `model`. It is found in the checkpoint
            by its weights' names and shapes, so neither the module around it nor a method is needed.
    """
    saved = torch.load(checkpoint, map_location="cpu", weights_only=True)["state_dict"]
    saved = {name.replace("_orig_mod.", ""): value for name, value in saved.items()}
    shapes = {name: getattr(value, "shape", None) for name, value in network.state_dict().items()}
    first = next(iter(shapes), "")
    prefixes = [name.removesuffix(first) for name in saved if f".{name}".endswith(f".{first}")]
    parts = {
        prefix: {n.removeprefix(prefix): v for n, v in saved.items() if n.startswith(prefix)} for prefix in prefixes
    }
    fitting = [p for p, part in parts.items() if {n: getattr(v, "shape", None) for n, v in part.items()} == shapes]
    if len(fitting) != 1:
        found = f"several parts, {fitting}, have" if fitting else f"no part of {list(saved)[:6]}, ... has"
        raise ValueError(
            f"In {checkpoint}, {found} the names and shapes of this network's weights, {list(shapes)[:4]}, ... "
            "Build it as it was trained, or load the whole module with `load_from_checkpoint`."
        )
    network.load_state_dict(parts[fitting[0]])
    return network.eval()
