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
        self._neighbours: dict[tuple[torch.dtype, torch.device], tuple[Tensor, Tensor]] = {}
        entries = int(block.count_nonzero())
        self._sparse = len(block) > 8 and entries < block.numel() / 4
        # A process's boundary is a few entries, and scaling those rows alone beats a product over all of them.
        self._entries = [(i, j, float(block[i, j])) for i, j in block.nonzero().tolist()] if entries <= 4 else None

    def multiply(self, rows: Tensor, out: Tensor) -> None:
        if self._block.numel() == 1:
            torch.mul(rows, float(self._block), out=out)
        else:
            self._product(rows, out, keep=0)

    def accumulate(self, rows: Tensor, out: Tensor) -> None:
        if self._entries is None:
            self._product(rows, out, keep=1)
        else:
            for target, source, weight in self._entries:
                out[target].add_(rows[source], alpha=weight)

    def _product(self, rows: Tensor, out: Tensor, keep: int) -> None:
        sparse = self._sparse or _dense_products_are_rounded()
        if sparse and not rows.is_cpu:  # cuSPARSE is reported to return zeros beyond a million columns.
            return self.add_row_sums(rows, out if keep else out.zero_())
        key = rows.dtype, rows.device, sparse
        if key not in self._cast:
            block = self._block.to(rows.dtype).to(rows.device)
            self._cast[key] = block.to_sparse() if sparse else block
        torch.addmm(out, self._cast[key], rows, beta=keep, out=out)

    def add_row_sums(self, rows: Tensor, out: Tensor) -> None:
        """out += block @ rows, taking every row's first neighbour, then its second, and so on."""
        key = rows.dtype, rows.device
        if key not in self._neighbours:
            sources = self._block.abs().topk(int(self._block.count_nonzero(dim=1).max())).indices
            weights = self._block.gather(1, sources).to(rows.dtype)
            self._neighbours[key] = sources.T.contiguous().to(rows.device), weights.T[..., None].to(rows.device)
        for source, weight in zip(*self._neighbours[key], strict=True):
            out.addcmul_(rows.index_select(0, source), weight)


def _dense_products_are_rounded() -> bool:
    """TF32 suits a network's layers. In mixing it would round the iterates to 10 bits at every step."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # The precision was set per backend.
        return True
