"""One agent's DP releases. Whatever is known of its rows elsewhere has come through one of these three methods.

    size()     its number of rows, with discrete Laplace noise               once
    sums()     sums over its rows, with Gaussian noise                       before the first step
    mean()     a sum over a Poisson sample of them, with Gaussian noise      in each step

`size` costs a twentieth of ε, which is added plainly, since the rest of the run is planned from its result. `sums`,
which counts the rows in each group, costs 3% more noise in the steps. The steps take the rest, by Opacus's PRV
accountant. Their noise has the deviation `noise_multiplier` · `clip`.

With shared noise, `mean` adds only a share of the noise, and its result goes nowhere but into the secure sum of
`shared_noise`.

One row more or fewer changes a sum by at most the stated bound. All else is computed from the results.
"""

import math
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from lightning_vrlm.devices import upload
from lightning_vrlm.disk import writing
from lightning_vrlm.privacy import accounting, secret
from lightning_vrlm.privacy.budget import Privacy
from lightning_vrlm.privacy.ledger import Ledger
from lightning_vrlm.rules import Fact, refusal

_SIZE_SHARE = 0.05  # of ε
_SUMS_NOISE = 4  # times that of one release which takes the whole budget, so they raise the steps' noise by 3%


class Account:
    """Makes one agent's noisy releases, and records each in its ledger first. It locks the ledger until `close`.

    Call `size`, then `sums` if they are needed, then `make_plan`, and in each step `take` and `mean`.

    Attributes:
        rate: Each row's chance to be in a step's sample.
        expected: The expected size of that sample, by the released number of rows.
        plan: The noise's schedule, as in `Ledger.plan`, once `make_plan` has run.
    """

    def __init__(self, privacy: Privacy, path: Path) -> None:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = filelock.FileLock(f"{path}.lock", timeout=5)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise ValueError(f"Another run is spending from the privacy ledger {path}. Stop it first.") from None
        self.privacy, self.ledger = privacy, Ledger(path)
        self.plan: dict[str, Any] = self.ledger.plan
        self._last_sample: object = None
        if self.plan and self.plan["budget"] != str(privacy):
            self.close()
            raise ValueError(
                f"The run has begun with {self.plan['budget']}, and cannot go on with {privacy}. Give it its first "
                "budget. A new run has a budget of its own, which adds to this one's."
            )

    def close(self) -> None:
        self._lock.release()

    def size(self, rows: int, batch_size: int) -> int:
        """Release the noisy number of rows, which replaces the true one everywhere. It also fixes the sample rate."""
        if not self.ledger.size:
            cost = 0.0 if self.privacy.public_sizes else _SIZE_SHARE * self.privacy.epsilon
            # A count below the noise's own size would inflate the agent's gradients.
            told = max(rows + secret.discrete_laplace(1 / cost), math.ceil(1 / cost)) if cost else rows
            self.ledger.add("size", rows=told, epsilon=cost)
        if self.plan and self.plan["batch_size"] != batch_size:
            raise ValueError(
                f"The run's noise is fixed for batches of {self.plan['batch_size']:,}, so it cannot go on with "
                f"{batch_size:,}. Give it its first batch size."
            )
        told = self.ledger.size["rows"]
        self._batch_size = batch_size
        self.rate = min(batch_size / max(told, 1), 1.0)
        if self.ledger.size["epsilon"]:  # Rounded, so that agents of similar sizes share one search for the noise.
            self.rate = float(f"{self.rate:.2g}")
        self.expected = self.rate * told
        return told

    def sums(self, name: str, exact: Tensor) -> tuple[Tensor, float]:
        """Release `exact` with noise, and return it with the noise's deviation.

        One row must change `exact` by a norm of at most 1. Each name is paid for once: a later call returns the
        ledger's values.
        """
        if name not in self.ledger.sums:
            if self.plan:
                raise ValueError(f"The run's budget is planned without {name}. Go on with its first problem.")
            noise = _SUMS_NOISE * accounting.noise_multiplier((), 1.0, 1, self._gaussian_budget, self.privacy.delta)
            values = exact.cpu().double().flatten() + noise * secret.normal(exact.numel())
            self.ledger.add("sums", name=name, noise_multiplier=noise, values=values.round().tolist())
        told = self.ledger.sums[name]
        return torch.tensor(told["values"], dtype=torch.float64).view(exact.shape), told["noise_multiplier"]

    def make_plan(self, steps: float) -> int:
        """Fix the noise for a run of that many steps, unless it is fixed already. Return the steps that are left."""
        if not self.plan:
            before = self.ledger.before_steps
            noise = self.privacy.noise_multiplier
            budget = self._gaussian_budget, self.privacy.delta
            if noise is None:
                if not math.isfinite(steps):
                    raise ValueError("Privacy's noise follows from the run's length. Set `max_steps` or `max_epochs`.")
                noise = accounting.noise_multiplier(before, self.rate, max(int(steps), 1), *budget)
            else:
                steps = accounting.most_steps(before, self.rate, noise, steps, *budget)
                if not steps:
                    raise ValueError(
                        f"With `noise_multiplier={noise:g}`, one step costs more than the budget. Raise it."
                    )
            self.plan = {
                "budget": str(self.privacy),
                "delta": self.privacy.delta,
                "batch_size": self._batch_size,
                "sample_rate": self.rate,
                "noise_multiplier": noise,
                "steps": int(steps),
                "colluders": self.privacy.colluders,
            }
        return self.plan["steps"] - self.ledger.steps

    def take(self, sample: object) -> None:
        """Refuse to use a sample twice, which would cost more than the accountant supposes. Call it before `mean`."""
        if sample is self._last_sample:
            raise refusal(Fact.PRIVACY, Fact.REPEATED_CLOSURE)
        self._last_sample = sample

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise that a step's `mean` needs in each entry."""
        return self.plan["noise_multiplier"] * self.privacy.clip / self.expected

    def mean(self, total: Tensor, weights: Tensor, deviations: Tensor | None = None) -> Tensor:
        """Pay for one step, and release the noisy, weighted mean over its sample.

        Args:
            total: The sum over a fresh sample, to which each row adds a norm of at most `clip`.
            weights: Public factors for the entries, on the CPU.
            deviations: With shared noise, the deviations of this agent's share. By default it adds all the noise.
        """
        if self.ledger.steps >= self.plan["steps"]:
            raise RuntimeError("The privacy budget is spent, so no further step can be taken.")
        if not self.ledger.plan:
            self.ledger.add("plan", **self.plan)
        self.ledger.add("step")
        exact = total.cpu() if total.is_mps else total  # The sum is taken in float64, which MPS lacks.
        noise = secret.normal(len(total)).mul_(self.deviation * weights if deviations is None else deviations)
        noisy = upload(noise, exact).add_(exact * upload(weights / self.expected, exact))
        return noisy.to(total.dtype).to(total.device)

    @property
    def _gaussian_budget(self) -> float:
        """The ε that is left for `sums` and the steps, after counting the rows."""
        left = self.privacy.epsilon - self.ledger.size["epsilon"]
        if left <= 0.01:
            raise ValueError(f"{self.ledger.path} has spent the budget on counting rows. Give the run its first ε.")
        return left
