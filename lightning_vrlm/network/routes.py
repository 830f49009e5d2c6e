"""One process's share of a product with W: which rows leave, which arrive, and how they are weighted."""

import torch
from torch import Tensor

from lightning_vrlm.network.placement import Placement


class Route:
    """The plan for `matrix @ rows` when each process holds only its own agents' rows."""

    def __init__(self, matrix: Tensor, placement: Placement) -> None:
        self.edges = int(matrix.count_nonzero() - matrix.diagonal().count_nonzero())
        self.sends: dict[int, list[int]] = {}
        """For each rank that listens to this one, the local rows that it needs."""
        self.receives: dict[int, Submatrix] = {}
        """For each rank that this one listens to, the weights of the rows that it sends."""

        mine = slice(placement.local.start, placement.local.stop)
        self.local = Submatrix(matrix[mine, mine])
        for rank in placement.others:
            hosted = placement.hosted_by(rank)
            theirs = slice(hosted.start, hosted.stop)
            if needed := matrix[theirs, mine].ne(0).any(0).nonzero().flatten().tolist():
                self.sends[rank] = needed
            block = matrix[mine, theirs]
            if block.ne(0).any():
                self.receives[rank] = Submatrix(block[:, block.ne(0).any(0)])


class Submatrix:
    """A block of W, applied in whichever form costs least for its number of entries."""

    def __init__(self, block: Tensor) -> None:
        self.columns = block.shape[1]
        self._block = block.clone()
        self._cast: dict[tuple[torch.dtype, torch.device, bool], Tensor] = {}
        entries = int(block.count_nonzero())
        self._sparse = len(block) > 8 and entries < block.numel() / 4
        # A process's boundary is a few entries, and scaling those rows alone beats a product over all of them.
        self._entries = [(i, j, float(block[i, j])) for i, j in block.nonzero().tolist()] if entries <= 4 else None

    def multiply(self, rows: Tensor, out: Tensor) -> None:
        if self._block.numel() == 1:
            torch.mul(rows, float(self._block), out=out)
        else:
            torch.addmm(out, self._like(rows), rows, beta=0, out=out)

    def accumulate(self, rows: Tensor, out: Tensor) -> None:
        if self._entries is None:
            torch.addmm(out, self._like(rows), rows, out=out)
        else:
            for target, source, weight in self._entries:
                out[target].add_(rows[source], alpha=weight)

    def _like(self, rows: Tensor) -> Tensor:
        key = rows.dtype, rows.device, self._sparse or _dense_products_are_rounded()
        if key not in self._cast:
            block = self._block.to(rows.dtype).to(rows.device)
            self._cast[key] = block.to_sparse() if key[2] else block
        return self._cast[key]


def _dense_products_are_rounded() -> bool:
    """TF32 suits a network's layers. In mixing it would round the iterates to 10 bits at every step."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # The precision was set per backend.
        return True
