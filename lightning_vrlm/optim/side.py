"""The primal or the dual parameters of a method, laid out as one row per agent."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_vrlm import randomness
from lightning_vrlm.buckets import column_buckets, overlap
from lightning_vrlm.devices import upload
from lightning_vrlm.prox import L1, ElasticNet, Prox, SquaredL2

ProxMap = Callable[[Tensor, float], Tensor]


class Block(NamedTuple):
    """A parameter group, and the columns that it takes up in a row."""

    group: dict[str, Any]
    columns: slice


class Heading(NamedTuple):
    """The direction of a step, already clipped, with the scaling of its step size.

    Attributes:
        rows: The direction, with one row per local agent.
        divisors: For each block, what its step size is divided by, if anything. A divisor has one value per agent, or
            one per entry where `steps_by_entry` allows it.
        share: The factor on the weight decay, which `shortened` sets.
    """

    rows: Tensor
    divisors: Sequence[Tensor | None] | None = None
    share: Tensor | float = 1.0

    def shortened(self, share: Tensor | float) -> "Heading":
        """Scale each agent's step and weight decay by `share`. Each block needs a divisor, which changes in place."""
        return Heading(self.rows, [None if each is None else each.div_(share) for each in self.divisors or ()], share)


def steps_by_entry(prox: ProxMap | None) -> bool:
    """Whether the prox stays exact when each entry has a step size of its own."""
    return prox is None or (isinstance(prox, Prox) and prox.separable and prox.tensor_steps)


def _as_iterate(tensor: Tensor) -> Tensor:
    """Iterates are kept in at least float32, so a bfloat16 parameter is widened."""
    return tensor.float() if tensor.dtype == torch.bfloat16 else tensor


class Side:
    """The primal or the dual parameters of a method, and the proximal steps on them.

    It maps the parameters to the columns of a `[local agents, size]` tensor. A step uses each group's own step size and
    prox, and goes downhill for the primal and uphill for the dual.

    Args:
        role: "primal" or "dual".
        like: A parameter that gives the dtype and the device, even if this side has none of its own.
        state_of: The method's `group_state`.

    Attributes:
        parameters: The trainable parameters, in the order of the columns. Frozen ones take up no columns.
        blocks: The groups that have trainable parameters, each with its columns.
        clip_: Bounds each agent's direction in place and returns it, if set.
    """

    def __init__(
        self,
        role: str,
        groups: list[dict[str, Any]],
        like: Tensor,
        state_of: Callable[[dict[str, Any]], dict[str, Any]],
    ) -> None:
        self.role, self._state_of = role, state_of
        self.parameters: list[nn.Parameter] = []
        self.blocks: list[Block] = []
        self.clip_: Callable[[Tensor], Tensor] | None = None
        self._sizes: list[int] = []
        for group in groups:
            start = sum(self._sizes)
            trainable = [parameter for parameter in group["params"] if parameter.requires_grad]
            self.parameters += trainable
            self._sizes += [parameter.numel() for parameter in trainable]
            if sum(self._sizes) > start:
                self.blocks.append(Block(group, slice(start, sum(self._sizes))))
        self._like = _as_iterate(like.detach().new_empty(0)) if like.dtype == torch.bfloat16 else like
        # A bfloat16 weight is a rounded copy of its iterate. Weights in a dual would lose too much by that.
        kinds = {
            (_as_iterate(p.new_empty(0)).dtype if role == "primal" else p.dtype, p.device) for p in self.parameters
        }
        if len(kinds) > 1 or any(dtype not in (torch.float32, torch.float64) for dtype, _ in kinds):
            allowed = "float32 or bfloat16" if role == "primal" else "float32"
            raise ValueError(
                f"The {role} parameters must all be {allowed}, or all float64, on "
                f"one device, but they are {sorted(map(str, kinds))}. Convert them; for half precision use "
                "`Trainer(precision='bf16-mixed')`."
            )

    def flatten(self) -> Tensor:
        """The parameters' present values as one row."""
        pieces = [_as_iterate(parameter.detach()).flatten() for parameter in self.parameters]
        return torch.cat(pieces) if pieces else self._like.detach().new_empty(0)

    def views(self, rows: Tensor) -> list[Tensor]:
        """Each parameter's part of a row, or of several rows, in its own shape."""
        lead = rows.shape[:-1]
        pieces = rows.split_with_sizes(self._sizes, -1)
        return [piece.view(lead + like.shape) for piece, like in zip(pieces, self.parameters, strict=True)]

    def shared(self, rows: Tensor) -> Tensor:
        """The columns on which the agents are to agree."""
        if all(group["shared"] for group, _ in self.blocks):
            return rows
        return torch.cat([rows[:, :0], *(rows[:, columns] for group, columns in self.blocks if group["shared"])], 1)

    def by_column(self, numbers: Callable[[dict[str, Any]], Sequence[float]], count: int) -> Sequence[Any]:
        """Spread each group's `count` numbers over its columns, to give `count` factors that broadcast against rows.

        With one group they stay plain numbers. With several, each factor is a vector with an entry for each column.
        """
        each = [numbers(group) for group, _ in self.blocks]
        if len(each) <= 1:
            return each[0] if each else [0.0] * count
        widths = [columns.stop - columns.start for _, columns in self.blocks]
        table = upload(torch.tensor(each, dtype=self._like.dtype, device="cpu"), self._like)
        rows = (own[:, None].expand(-1, width) for own, width in zip(table, widths, strict=True))
        return torch.cat(list(rows), 1).unbind()

    def clipped(self, direction: Tensor) -> Tensor:
        return self.clip_(direction.clone()) if self.clip_ else direction

    def step(self, start: Tensor, direction: Tensor | Heading, out: Tensor) -> Tensor:
        """Write the proximal step prox(start ∓ lr · direction) into `out`, and return it."""
        return self.prox(self.move(start, direction, out), out, direction if isinstance(direction, Heading) else None)

    def move(self, start: Tensor, direction: Tensor | Heading, out: Tensor) -> Tensor:
        """Write start − lr · direction into `out`, after any weight decay. The dual takes start + lr · direction."""
        heading = direction if isinstance(direction, Heading) else Heading(self.clipped(direction))
        for group, columns, divisor in self._moving(heading):
            origin, rows, target = start[:, columns], heading.rows[:, columns], out[:, columns]
            rate = -float(group["lr"]) if self.role == "primal" else float(group["lr"])
            if self.role == "primal" and group.get("weight_decay"):
                origin = torch.mul(origin, 1 + rate * group["weight_decay"] * heading.share, out=target)
            if divisor is None:
                torch.add(origin, rows, alpha=rate, out=target)
            else:
                torch.addcdiv(origin, rows, divisor, value=rate, out=target)
        return out

    def prox(self, rows: Tensor, out: Tensor, heading: Heading | None = None) -> Tensor:
        """Write the prox of `rows` into `out`, with the step sizes of a move along `heading`."""
        self.assign(rows, out)
        for group, columns, divisor in self._moving(heading):
            target, prox, lr = out[:, columns], group["prox"], float(group["lr"])
            if prox is None:
                continue
            if divisor is None:
                self._apply_(prox, target, lr)
                continue
            if type(prox) in (L1, SquaredL2, ElasticNet):  # The same for every entry, so any columns can go alone.
                for bucket in column_buckets(target.shape[1], len(target)):
                    prox.apply_(target[:, bucket], divisor.new_full((), lr) / divisor[:, bucket])
                continue
            by_tensor = isinstance(prox, Prox) and prox.tensor_steps
            if not by_tensor:  # The prox takes one number as its step size, and each agent has its own.
                height = 1
            elif target.is_cpu:  # A few rows at a time keep the temporaries in the cache.
                height = max(1, 2**17 // target.shape[1])
            else:
                height = len(target)
            for start in range(0, len(target), height):
                part = slice(start, start + height)
                steps = divisor.new_full((), lr) / divisor[part]
                token = randomness.ROWS.set(part)  # A random prox must draw from these agents' streams.
                try:
                    self._apply_(prox, target[part], steps if by_tensor else float(steps))
                finally:
                    randomness.ROWS.reset(token)
        return out

    def assign(self, rows: Tensor, out: Tensor, bucket: slice | None = None) -> Tensor:
        """Copy `rows` into `out`, in the groups that move. Both may hold just one `bucket` of the columns."""
        if rows is out:
            return out
        for _, columns, _ in self._moving(None):
            part = columns if bucket is None else overlap(columns, bucket)
            out[:, part] = rows[:, part]
        return out

    def add_(self, out: Tensor, rows: Tensor) -> None:
        """Add `rows` to `out`, in the groups that move."""
        for _, columns, _ in self._moving(None):
            out[:, columns].add_(rows[:, columns])

    def _apply_(self, prox: ProxMap, target: Tensor, step_size: Any) -> None:
        if isinstance(prox, Prox):
            prox.apply_(target, step_size)
            return
        image = prox(target.contiguous(), step_size)
        if not isinstance(image, Tensor) or image.shape != target.shape:
            raise ValueError(
                f"The {self.role} prox must return a tensor of its input's shape, {tuple(target.shape)}, "
                f"but returned {getattr(image, 'shape', image)}."
            )
        target.copy_(image)

    def _moving(self, heading: Heading | None) -> Iterator[tuple[dict[str, Any], slice, Tensor | None]]:
        """Yield each group with its columns and its divisor, unless its step size has always been 0.

        The agents agree on such a group, and mixing would only add rounding errors. A step's `out` keeps its values in
        those columns, so it must have begun as a copy of the iterate.
        """
        divisors = (heading and heading.divisors) or [None] * len(self.blocks)
        for (group, columns), divisor in zip(self.blocks, divisors, strict=True):
            if group["lr"] != 0:
                self._state_of(group)["moved"] = True
            if self.has_moved(group):
                yield group, columns, divisor

    def has_moved(self, group: dict[str, Any]) -> bool:
        """Whether the group's step size has been above 0 in any step so far."""
        return self._state_of(group).get("moved", False)
