"""Ready `MinimaxModule`s that train any model on its worst groups or examples, or under a fairness constraint.

Each wraps your `nn.Module`. A batch is `(inputs, targets, ...)`, a dict with the keys `"inputs"` and `"targets"`, or a
tokenizer's dict with `labels`. A problem works out the examples' indices and the groups' sizes itself, in one pass
before training. Validation logs its metrics under `val/`, and test under `test/`.

All problems have these arguments:

- `model` maps inputs to outputs. A `transformers` or `peft` model is called as `model(**inputs)`.
- `optimizer` makes the method, by default `AdaptiveVRLM`. Any other, such as `functools.partial(VRLM, ...)`, is called
  as `optimizer(primal, dual, primal_prox=..., dual_prox=...)`. It may return schedulers too, in any form that
  `configure_optimizers` allows.
- `loss` maps outputs and targets to one loss per example. By default it is the cross-entropy, where one logit means two
  classes, or a `transformers` model's own loss. A loss per position is averaged over each example's labelled positions.
  An integer target that equals the loss's `ignore_index`, or else −100, counts nowhere.
- `group` gives each example's group, numbered from 0. It is `"label"`, `"agent"`, a position or key in the batch, or a
  function of the batch. In a dict, the position 2 stands for the key `"group"`.
- `l1` and `l2` are the weights of ‖x‖₁ and of ‖x‖²/2, where x is the model's parameters.
- `task` says what the outputs are, for the metrics: the scores of `"multiclass"`, the logits of `"binary"` decisions,
  their `"probability"`, or the estimates of a `"regression"`. torch's losses tell it, and so do class numbers against
  an output for each class. Under another loss, targets of 0 and 1 need it, and other numbers count as a regression.
- `class_names` and `group_names` replace the numbers in the metrics' keys.
- `target_scale` is what a regression's targets were divided by. Its errors are reported in the original units.

`SparseDRO`, `CVaR`, `GroupDRO` and `FairClassification` maximise over weights y in a simplex, with one entry for each
example or group. Of m agents, agent i has n_i examples, and estimates the weighted loss on a batch B as

```text
m (n_i / |B|) Σ over j in B of  y_k ℓ_j / N_k
```

where ℓ_j is example j's loss, k is its entry of y, and N_k is the number of examples that share that entry, over all
agents. That is unbiased on any partition, even when an agent lacks a class. A `WeightedRandomSampler`'s probabilities
are corrected for. These four also log the paper's `diagnostics()` in each validation.
"""

from lightning_vrlm.problems.constrained import FairnessConstrained
from lightning_vrlm.problems.groups import FairClassification, GroupDRO
from lightning_vrlm.problems.indexed import Indexed
from lightning_vrlm.problems.samples import CVaR, SparseDRO

__all__ = ["CVaR", "FairClassification", "FairnessConstrained", "GroupDRO", "Indexed", "SparseDRO"]
