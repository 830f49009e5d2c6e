"""Problems with one dual weight per group."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn
from typing_extensions import override

from lightning_vrlm import prox
from lightning_vrlm.optim import Method
from lightning_vrlm.plugin.agent_strategy import gate_of
from lightning_vrlm.plugin.privacy import PrivateRun
from lightning_vrlm.privacy.releases import Release
from lightning_vrlm.problems.losses import Loss, counted, cross_entropy
from lightning_vrlm.problems.private_groups import PrivateGroups
from lightning_vrlm.problems.reweighting import Reweighting
from lightning_vrlm.problems.shares import NearShares
from lightning_vrlm.problems.supervised import Group, private_run
from lightning_vrlm.rules import Fact, Facts

_MOST_DRIFT = 0.01  # the share by which a group's size may differ between two passes, as from dropping a last batch


class _AmongPresent(prox.Simplex):
    """The simplex over the groups that have examples. The other groups' weights are 0."""

    present: Tensor | None = None  # the indices of those groups, or None for all
    tensor_steps = True

    @override
    def apply_(self, rows: Tensor, step_size: float | Tensor) -> Tensor:
        if self.present is None:
            return super().apply_(rows, step_size)
        present = self.present.to(rows.device)
        image = super().apply_(rows.index_select(-1, present), step_size)
        return rows.zero_().index_copy_(-1, present, image)

    def __repr__(self) -> str:
        return repr(prox.Simplex())


class GroupDRO(Reweighting):
    """Minimise the mean loss of the worst group (group distributionally robust optimization).

    ```text
    min over x, max over y in the simplex of  Σ y_g L_g(x) − (μ/2) ‖y‖²
    ```

    L_g is group g's mean loss over all agents' examples. The groups' sizes are counted before the first step, and a
    group without examples gets no weight. A custom sampler is refused if a group's size differs by more than a
    hundredth between two passes.

    Args:
        model: Maps inputs to outputs.
        optimizer: Makes the method, as `functools.partial(VRLM, ...)` does. By default it is `AdaptiveVRLM`.
        num_groups: The number of groups. It can be left out if there are `group_names`.
        group: Each example's group, numbered from 0: `"label"`, `"agent"`, a position or key in the batch, or a
            function of the batch.
        loss: Maps outputs and targets to one loss per example. By default it is the cross-entropy, or a `transformers`
            model's own loss.
        mu: The weight μ of the term that keeps y from concentrating on one group. By default it is 0.1, or 0.5 for
            `weights="robust"`.
        l1: The weight of ‖x‖₁.
        weights: How the groups are weighted. `"worst"` maximises over y, as above. `"equal"` fixes y at equal weights.
            `"size"` fixes it at the groups' shares p of the examples, which gives the plain mean loss. `"robust"` keeps
            y near those shares, by (μ/2) Σ (y_g − p_g)² / p_g in place of (μ/2) ‖y‖², and by default takes each group's
            loss under a constant prediction as its `baseline`. A group then gets more weight only where the model
            serves it badly, and not for being small or hard.
        baseline: A loss b_g for each group, such as the least that it reaches alone. L_g − b_g then replaces L_g, so
            that a group does not get all the weight just for being the hardest.
        **others: `l2`, `task`, `class_names`, `group_names` and `target_scale`, as for all `problems`.

    Attributes:
        model (nn.Module): The wrapped model. After `fit` it holds the agents' average.
        y (nn.Parameter): The groups' weights.
        diagnose (bool): Whether each validation also logs `diagnostics()`. Set it to False to save their two passes.
    """

    agent_groups: list[int] | None = None
    """Each agent's group, if it has only one and that is public. No privacy budget is then spent on counting groups."""

    _absence_allowed = False

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        *,
        num_groups: int | None = None,
        group: Group = 2,
        loss: Loss | None = None,
        mu: float | None = None,
        l1: float = 0.0,
        weights: Literal["worst", "robust", "equal", "size"] = "worst",
        baseline: Sequence[float] | Tensor | None = None,
        **others: Any,
    ) -> None:
        # With neither a number nor names, `size` is None or the 0 that was given, and each has its own error.
        size = num_groups or len(others.get("group_names", ())) or num_groups
        if size is None:
            raise TypeError("The problem needs `num_groups`, or the groups' names. Pass one, as in `num_groups=4`.")
        if mu is None:
            mu = 0.5 if weights == "robust" else 0.1
        super().__init__(model, optimizer, size, mu=mu, l1=l1, loss=loss, group=group, **others)
        if weights not in ("worst", "robust", "equal", "size"):
            raise ValueError(f"`weights` must be 'worst', 'robust', 'equal' or 'size', not {weights!r}.")
        if len(self.names.groups) not in (0, size):
            raise ValueError(f"There are {size} groups, but {len(self.names.groups)} `group_names`.")
        self._weights = weights
        self._baseline = None if baseline is None else [float(each) for each in baseline]
        if self._baseline is not None and (len(self._baseline) != size or not all(map(math.isfinite, self._baseline))):
            raise ValueError(f"`baseline` must be {size} finite losses, one for each group, not {self._baseline}.")
        if weights == "robust":
            if baseline is None and not (self.loss is cross_entropy or isinstance(self.loss, nn.MSELoss)):
                raise ValueError(
                    'With a loss of your own, `weights="robust"` needs a `baseline`, a loss for each group.'
                )
            self.mu, self.h = 0.0, NearShares(mu, size)  # The prox takes over the quadratic term.
        elif weights == "worst":
            self.h = _AmongPresent()
        else:  # A box of one point, which is known once the groups are counted.
            self.h = prox.Box(1 / size, 1 / size)

    def allow_absence(self) -> None:
        """Expect groups without examples, such as a site that is away, and do not warn of them."""
        self._absence_allowed = True

    @override
    def shared_settings(self) -> dict[str, Any]:
        settings = {**super().shared_settings(), "weights": self._weights, "baseline": self._baseline}
        if isinstance(self.h, NearShares):
            settings["mu"] = self.h.mu
        return settings

    @override
    def slots(self, batch: Any) -> Tensor:
        return self.groups(batch)

    @override
    def facts_for_rules(self) -> Facts:
        by_class = self.loss is cross_entropy and self.names.classes
        return {
            Fact.OWN_GROUP_OBJECTIVE: type(self).objective is not GroupDRO.objective,
            Fact.UNKNOWN_BASELINE: self._weights == "robust" and not self._baseline and not by_class,
        }

    @override
    def prepare_objective(self) -> None:
        super().prepare_objective()
        gate, privacy = gate_of(self), private_run(self)
        totals, repeatable = (self._noisy_count(privacy), True) if privacy else self._count()
        # A custom sampler may give other examples in each pass, which a second count shows.
        if not all(gate.poll(repeatable)) and ((self._count()[0] - totals).abs() > _MOST_DRIFT * totals).any():
            raise ValueError(
                "The groups' sizes differ from one pass over the training data to the next, so their weights in the "
                "objective would be off by as much. Use a `WeightedRandomSampler` with replacement, whose chances are "
                "corrected for, or a sampler that gives the same samples in every pass, with `drop_last=False`."
            )
        if isinstance(self.h, _AmongPresent):
            self.h.present = None if totals.all() else totals.nonzero().flatten().to(self.device)
        if gate.leader and not self._absence_allowed and (empty := (totals == 0).nonzero().flatten().tolist()):
            few = "Privacy's noise hides the few rows" if privacy else "No agent has a training sample"
            warnings.warn(f"{few} of the groups {empty}, so they get no weight of their own.", stacklevel=2)
        self._known = (totals > 0).to(self.device)
        self.slot_sizes = totals.clamp(min=1).to(self.y.dtype).to(self.device)
        self.baseline = None if self._baseline is None else self.y.new_tensor(self._baseline)
        shares = totals if self._weights != "equal" else (totals > 0).double()
        shares = (shares / shares.sum()).to(self.y.detach())
        if isinstance(self.h, prox.Box):
            self.h.lower = self.h.upper = shares
        if isinstance(self.h, NearShares):
            self.h.shares = shares
            self.baseline = self._constant_losses(totals).to(shares) if self.baseline is None else self.baseline
        if self._weights != "worst" and not getattr(self.trainer.strategy, "agents_started", False):
            self.y.data = shares.clone()

    @override
    def row_objective(self) -> PrivateGroups:
        privacy, dual = private_run(self), cast("Method", self.trainer.optimizers[0]).dual
        assert privacy is not None
        moving = not isinstance(self.h, prox.Box) and any(group["lr"] for group, _ in dual.blocks)
        return PrivateGroups(self, self._known, self._public_groups, moving, privacy.privacy.loss_bound)

    @property
    def _public_groups(self) -> list[int] | None:
        """Each agent's one group if that is public, and otherwise None."""
        return list(range(self.num_agents)) if self.group == "agent" else self.agent_groups

    def _noisy_count(self, privacy: PrivateRun) -> Tensor:
        """Count each group's examples under differential privacy. A count that the noise could explain becomes 0.

        The robust weights also need each group's labels, so for them the examples are counted by group and class.
        """
        gate, public = gate_of(self), self._public_groups
        by_class = self._weights == "robust" and not self._baseline
        width = len(self.names.classes) if by_class else 1
        counts = {
            agent: torch.zeros(len(self.y) * width, dtype=torch.int64, device="cpu") for agent in privacy.accounts
        }
        with gate.together():
            for batch in self.checked_batches():
                targets = self.unpack(batch)[1]
                cells = self.numbered_groups(batch, len(self.y)) * width + (targets.long().flatten() if by_class else 0)
                counts[self.agent] += cells[counted(self.loss, targets)].cpu().bincount(minlength=len(self.y) * width)
            told = {
                a: privacy.accounts[a].sums("the groups' sizes", counts[a]) for a in counts if by_class or not public
            }
        reports = filter(None, gate.tell(Release.NOISY_SIZES, told, support=0))
        told = {agent: each for report in reports for agent, each in report.items()}
        table = torch.zeros(len(self.y), width, dtype=torch.float64, device="cpu")
        for agent, (noisy, _) in told.items():
            rows = slice(public[agent], public[agent] + 1) if public else slice(None)
            table[rows] += noisy.view(-1, width)[rows]
        self._labels = table.clamp(min=1)
        if public:
            return torch.tensor(public).bincount(torch.tensor(self.shard_sizes).double(), minlength=len(self.y))
        totals = table.sum(1)
        deviation = math.sqrt(width * sum(noise**2 for _, noise in told.values()))
        above_noise = totals > 2 * deviation
        return totals * above_noise if above_noise.any() else totals.clamp(min=deviation)

    @override
    def best_response(self, means: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(self.h, NearShares):
            return super().best_response(means)
        best = self.h.best_response(means)
        return best, best @ means - self.h.value(best)

    def _constant_losses(self, totals: Tensor) -> Tensor:
        """Return each group's least loss under a constant prediction: its labels' entropy, or their variance."""
        if private_run(self):
            return torch.special.entr(self._labels / self._labels.sum(1, keepdim=True)).sum(1)
        if self.loss is cross_entropy:
            table = self._classes_by_group()
            return torch.special.entr(table / table.sum(1, keepdim=True).clamp(min=1)).sum(1)
        gate, sums = gate_of(self), torch.zeros(len(totals), 3, dtype=torch.float64)
        with gate.together():
            for groups, targets in self._groups_and_targets():
                sums.index_add_(0, groups, targets.double()[:, None] ** torch.arange(3))
        rows, total, squares = gate.total(Release.SIZES, sums[None], sums[:, 0].tolist()).cpu().T
        return squares / rows.clamp(min=1) - (total / rows.clamp(min=1)) ** 2

    def _classes_by_group(self) -> Tensor:
        """Count all agents' examples, in a table of shape `[groups, classes]`. A collective.

        A site whose own table has counts too small to release sends one in which every group has the site's overall
        shares of the classes.
        """
        gate, counts = gate_of(self), Counter[tuple[int, int]]()
        with gate.together():
            for groups, targets in self._groups_and_targets():
                counts.update(zip(groups[targets >= 0].tolist(), targets[targets >= 0].tolist(), strict=True))
            own = torch.zeros(len(self.y), 1 + max((label for _, label in counts), default=0), dtype=torch.float64)
            for place, count in counts.items():
                own[place] = count
            classes = own.sum(0).tolist()
            gate.require(Release.SIZES, classes, "This site has a class with under 10 rows")
        if not gate.covers(Release.SIZES, own.tolist()):
            own = own.sum(1, keepdim=True) * own.sum(0) / own.sum()
        tables = [table for table in gate.tell(Release.SIZES, own, classes) if table is not None]
        return nn.utils.rnn.pad_sequence([table.T for table in tables]).sum(1).T

    def _groups_and_targets(self) -> Iterator[tuple[Tensor, Tensor]]:
        for batch in self.local_batches():
            groups, targets = self.groups(batch), self.unpack(batch)[1]
            if targets.numel() != len(groups) or targets.is_floating_point() == (self.loss is cross_entropy):
                raise ValueError('`weights="robust"` needs one class or number for each sample, or a `baseline`.')
            yield groups.cpu(), targets.flatten().cpu()

    def _count(self) -> tuple[Tensor, bool]:
        """Count all agents' labelled examples in each group. A collective.

        Also returns whether this process's passes are known to repeat, which they are without a stream or a custom
        sampler.
        """
        gate, size = gate_of(self), len(self.y)
        repeatable = True
        counts = torch.zeros(size, dtype=torch.int64, device=self.device)
        with gate.together():
            for batch in self.checked_batches():
                groups = self.numbered_groups(batch, size)
                repeatable = repeatable and self.sample_indices is not None
                counts += groups[counted(self.loss, self.unpack(batch)[1])].bincount(minlength=size)
            support = counts.tolist()
            gate.require(Release.SIZES, support, "This site has a group with under 10 rows")
        return gate.total(Release.SIZES, counts[None], support), repeatable


class FairClassification(GroupDRO):
    """Minimise the mean loss of the worst class. This is the paper's fair classification: `GroupDRO` by label.

    Args:
        model: Maps inputs to the classes' logits.
        optimizer: Makes the method, as `functools.partial(VRLM, ...)` does. By default it is `AdaptiveVRLM`.
        num_groups: The number of classes. It can be left out if there are `class_names`.
        loss: Maps outputs and targets to one loss per example. By default it is the cross-entropy.
        mu: The weight μ of the term (μ/2) ‖y‖², which keeps the classes' weights from concentrating on one class.
        l1: The weight of ‖x‖₁.
        **others: `weights` and `baseline` as for `GroupDRO`, and `l2`, `task`, `class_names` and `group_names` as for
            all `problems`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Callable[..., Any] | None = None,
        *,
        num_groups: int | None = None,
        loss: Loss | None = None,
        mu: float = 0.1,
        l1: float = 0.0,
        **others: Any,
    ) -> None:
        others.setdefault("group_names", others.get("class_names", ()))
        super().__init__(model, optimizer, num_groups=num_groups, group="label", loss=loss, mu=mu, l1=l1, **others)
