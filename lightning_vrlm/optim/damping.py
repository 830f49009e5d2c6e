"""Step sizes for the multipliers that tie the agents' duals together, from the graph alone."""

import numpy as np
import torch
from torch import Tensor

from lightning_vrlm.gossip.mixing import Gossip
from lightning_vrlm.graphs.schedules import Schedule


def gain_for(gossip: Gossip) -> float:
    """The gain c in U⁺ = U + c (Y − W Y), for VRLM's form that keeps the multiplier's pull U.

    With an exchange every K steps, U acts K times between two updates. So c is 1/(4K), halved as often as a directed
    or changing graph needs.
    """
    if isinstance(gossip.topology, Schedule):
        return _tried_gain(gossip.topology, gossip.options.rounds, gossip.options.every)
    return pull_gain(gossip.fixed_matrix) / gossip.options.every


def _tried_gain(schedule: Schedule, rounds: int, every: int) -> float:
    """Choose c for a changing W, which has no eigenvalues to go by, by simulating the iteration.

    Twelve candidates run from four random starts each, in the columns of one array. Each is scored by how far Y stays
    from consensus in the second half of the simulation.
    """
    gains = 0.25 / every / 2.0 ** np.arange(12)
    pull = np.random.default_rng(0).normal(size=(len(schedule), 4)).repeat(len(gains), axis=1)
    gains = np.tile(gains, 4)
    y = np.zeros_like(pull)
    sizes = []
    matrices = list(schedule.sample())
    with np.errstate(over="ignore", invalid="ignore"):
        for turn in range(max(len(matrices), 256)):
            pull -= pull.mean(0)
            y = mixed = y - y.mean(0) - (every - 1) * pull
            for number in range(rounds):
                mixed = matrices[(turn * rounds + number) % len(matrices)] @ mixed
            y, pull = mixed - pull, pull + gains * (y - mixed)
            sizes.append(np.square(y).sum(0).reshape(4, -1).sum(0))
        late = np.nan_to_num(np.mean(sizes[len(sizes) // 2 :], 0) / sizes[0], nan=np.inf)
    # Take the largest gain that converges about as fast as the best, since a strongly concave objective rewards it.
    closing = np.log(late.clip(1e-20))
    return float(gains[(closing <= max(closing.min(), 0.6 * closing.min())).argmax()])


def stable_gain(matrix: Tensor) -> float:
    """The largest c = L² ηΛ ηy / 4 among 1/4, 1/8, ... under which the duals come together as μ → 0.

    They do if [[W, −(W − I)ᵀ], [c (W − I), I]] has a spectral radius below 1 away from consensus. For a symmetric W,
    c = 1/4 damps every mode critically.
    """
    gain = 0.25
    if not _symmetric(matrix):
        while _radius(matrix, gain) >= 1 and gain > 1e-12:
            gain /= 2
    return gain


def pull_gain(matrix: Tensor) -> float:
    """The c among 1/4, 1/8, ... under which Y⁺ = W Y − U, U⁺ = U + c (Y − W Y) comes together soonest.

    An eigenvalue 1 − g of W gives the two rates 1 − g/2 ± √(g²/4 − c g). A symmetric W keeps c = 1/4.
    """
    if _symmetric(matrix):
        return 0.25
    gaps = 1 - (torch.fft.fft(matrix[0]) if _circulant(matrix) else torch.linalg.eigvals(matrix))
    gaps = gaps[gaps.abs().argsort()[1:]]  # without consensus itself
    gains = 0.25 / 2 ** torch.arange(40, dtype=matrix.dtype)
    root = (gaps**2 / 4 - gains[:, None] * gaps).sqrt()
    rates = torch.maximum((1 - gaps / 2 + root).abs(), (1 - gaps / 2 - root).abs()).amax(1)
    return float(gains[rates.argmin()])


def _symmetric(matrix: Tensor) -> bool:
    return torch.allclose(matrix, matrix.T, rtol=0, atol=1e-12)


def _circulant(matrix: Tensor) -> bool:
    """Whether the matrix is circulant. The FFT then gives its eigenvalues, without a dense eigenproblem."""
    return torch.allclose(matrix, matrix.roll((1, 1), (0, 1)), rtol=0, atol=1e-12)


def _radius(matrix: Tensor, gain: float) -> float:
    """The spectral radius, away from consensus, of the linear iteration in `stable_gain`."""
    if _circulant(matrix):
        mix = torch.fft.fft(matrix[0])[1:].view(-1, 1, 1)
        identity = torch.ones_like(mix)
    else:
        mix, identity = matrix - 1 / len(matrix), torch.eye(len(matrix), dtype=matrix.dtype) - 1 / len(matrix)
    gap = mix - identity
    system = torch.cat([torch.cat([mix, -gap.mH], -1), torch.cat([gain * gap, identity], -1)], -2)
    return float(torch.linalg.eigvals(system).abs().max())
