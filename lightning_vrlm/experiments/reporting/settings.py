"""What the code that writes run folders and the code that reads them both know of their settings."""

from typing import Any

NO_WANDB = 'Weights & Biases is not installed. In a clone of lightning-vrlm, run `pip install ".[recipes]"`.'

MEASURED, GIVEN, TUNED, NOT_TUNED = "measured", "given", "tuned", "not tuned"
"""Where a run's step sizes come from: the method's own rules, the user, trials on this task, or those on another."""
REFUSED = "refused"
"""The status of a sweep's job whose method cannot run with its settings."""

NEUTRAL = {  # A run folder leaves these keys out when they have these values.
    **{"algorithm.momentum": 0, "algorithm.scaling": None, "algorithm.dual_factor": None},
    **{"strategy.compression": None, "strategy.gossip_every_n_steps": 1, "strategy.link_loss": 0},
    **dict.fromkeys(f"data.{key}" for key in ("schema", "encoding", "subject", "numeric", "dates", "date_format")),
    **dict.fromkeys(f"data.{key}" for key in ("unlike", "classes", "not_missing", "event", "event_is")),
    **dict.fromkeys(("threshold", "sensitivity")),
    **{"stop_early": False, "strategy.participation": 1, "strategy.secure_sums": None, "data.reference": None},
}


def describe_links(options: dict[str, Any]) -> list[str]:
    """Words for what a strategy's options, or a summary's, do to the messages."""
    code, every, loss = (options.get(key) for key in ("compression", "gossip_every_n_steps", "link_loss"))
    name = str(code.get("_target_")).rpartition(".")[2] if isinstance(code, dict) else code
    words = name, every not in (None, 1) and f"every {every} steps", loss and f"{100 * loss:g}% of links down"
    share = options.get("participation", 1)
    return [word for word in (*words, share != 1 and f"{100 * share:g}% of the agents a round") if word]
