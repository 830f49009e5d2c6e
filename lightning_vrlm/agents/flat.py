"""An ordinary module's parameters or gradients as the rows that gossip works on, without a copy of them all."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from lightning_vrlm.pool import Pool


class Flat:
    """Each local agent's tensors, one after another, as a row that is read and written a bucket at a time.

    Args:
        tensors: For each agent, dense tensors of the same shapes.
        dtype: The dtype of the rows.

    Attributes:
        width: The entries in a row.
        like: A tensor with the rows' shape, dtype and device, which takes no memory.
    """

    def __init__(self, tensors: Sequence[Sequence[Tensor]], dtype: torch.dtype, pool: Pool) -> None:
        self._tensors, self._pool = tensors, pool
        self._starts = [0, *accumulate(tensor.numel() for tensor in tensors[0])]
        self.width = self._starts[-1]
        self.like = tensors[0][0].new_empty((), dtype=dtype).expand(len(tensors), self.width)

    def read(self, bucket: slice | None = None) -> Tensor:
        """A copy of those columns of the rows, or of all."""
        bucket = bucket or slice(0, self.width)
        rows = self._pool.like(self.like[:, bucket])
        for row, tensors in zip(rows, self._tensors, strict=True):
            if pieces := [tensors[index].reshape(-1)[part] for index, part in self._parts(bucket)]:
                torch.cat(pieces, out=row)
        return rows

    def write(self, rows: Tensor, bucket: slice | None = None) -> None:
        """Copy `rows` into the tensors' entries that those columns stand for."""
        parts = list(self._parts(bucket or slice(0, self.width)))
        for row, tensors in zip(rows, self._tensors, strict=True):
            pieces = row.split([part.stop - part.start for _, part in parts]) if parts else ()
            for (index, part), piece in zip(parts, pieces, strict=True):
                tensor = tensors[index]
                entries = tensor.contiguous()
                entries.view(-1)[part] = piece
                if entries is not tensor:  # It has another layout, such as `channels_last`.
                    tensor.copy_(entries)

    def _parts(self, bucket: slice) -> Iterator[tuple[int, slice]]:
        """The tensors that reach into a bucket, each with its entries there."""
        for index in range(bisect_right(self._starts, bucket.start) - 1, len(self._starts) - 1):
            start, stop = self._starts[index : index + 2]
            if start >= bucket.stop:
                return
            yield index, slice(max(bucket.start - start, 0), min(bucket.stop, stop) - start)


class DenseGradients:
    """One agent's gradients of some parameters, with a dense tensor standing in for a missing or a sparse one.

    Attributes:
        tensors: The dense gradients, which the caller changes in place before `put_back`.
        missing: The zero tensors among them that belong to parameters without a gradient.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self.tensors = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        self.missing = [tensor for p, tensor in zip(parameters, self.tensors, strict=True) if p.grad is None]

    def put_back(self, used: Sequence[bool]) -> None:
        """Set the parameters' gradients. `used` says for each `missing` tensor whether any agent had that gradient.

        A parameter that no agent has used keeps no gradient, so that its optimizer skips it, as under DDP.
        """
        flags = iter(used)
        for parameter, tensor in zip(self._parameters, self.tensors, strict=True):
            if parameter.grad is None:
                parameter.grad = tensor if next(flags) else None
            elif parameter.grad.is_sparse:
                parameter.grad = tensor.to_sparse(parameter.grad.sparse_dim())
