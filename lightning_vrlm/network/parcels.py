"""Sending a checkpoint's part to one process, a tensor at a time, so that neither end holds a second copy of it."""

import io
import pickle
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def send(value: Any, rank: int, group: "dist.ProcessGroup | None") -> None:
    tensors: list[Tensor] = []

    class Outline(pickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            if type(part) is not Tensor or part.layout != torch.strided or not part.numel():
                return None
            tensors.append(part)
            return part.dtype, tuple(part.shape)

    outline = io.BytesIO()
    Outline(outline).dump(value)
    dist.send_object_list([outline.getvalue()], rank, group, device=torch.device("cpu"))
    for tensor in tensors:
        dist.send(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8), rank, group)


def receive(rank: int, group: "dist.ProcessGroup | None") -> Any:
    class Filling(pickle.Unpickler):
        def persistent_load(self, form: Any) -> Tensor:
            tensor = torch.empty(form[1], dtype=form[0], device="cpu")
            dist.recv(tensor.view(-1).view(torch.uint8), rank, group)
            return tensor

    outline: list[Any] = [None]
    dist.recv_object_list(outline, rank, group, device=torch.device("cpu"))
    return Filling(io.BytesIO(outline[0])).load()
