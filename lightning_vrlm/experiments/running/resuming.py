"""What a resumed job must share with its checkpoint, beyond what the library checks."""

import warnings
from typing import Any

from lightning_vrlm.plugin import checkpoints

_FIXED = ("seed", "partition.", "data.name", "data.val_size", "problem._target_")  # They decide who holds which sample.
# The optimizer's saved state overrides these.
_GROUP_KEYS = ("lr_primal", "lr_dual", "momentum", "scaling", "betas", "eps", "weight_decay")
_RESTORED = (*(f"algorithm.{key}" for key in _GROUP_KEYS), "schedule.")


def reconcile(summary: dict[str, Any], saved: dict[str, Any]) -> None:
    """Refuse a change that would spoil the run, and make `summary` state what will really be used."""
    # The library takes ERM for the VRLM that it is made of, so only the recipe can tell them apart.
    if saved["method"] != summary["method"]:
        raise checkpoints.other_method(saved["method"], summary["method"])
    old, new = ({"seed": each["seed"], **each["settings"]} for each in (saved, summary))
    changed = {key: value for key, value in old.items() if new.get(key, value) != value}
    if fixed := [f"{key}={value}" for key, value in changed.items() if key.startswith(_FIXED)]:
        raise ValueError(
            f"The checkpoint was trained with {', '.join(fixed)}, and this run is not. Repeat the first command, "
            f"with `ckpt_path` added. {checkpoints.START_AFRESH}"
        )
    restored = {key: value for key, value in changed.items() if key.startswith(_RESTORED)}
    if restored:
        kept = ", ".join(f"{key}={value}" for key, value in restored.items())
        warnings.warn(f"A resumed run keeps its checkpoint's {kept}. To change that, use `init_from`.", stacklevel=2)
    summary.update(settings=summary["settings"] | restored, lr_primal=saved["lr_primal"], lr_dual=saved["lr_dual"])
