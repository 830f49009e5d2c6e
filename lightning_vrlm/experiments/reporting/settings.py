"""Constants and wording shared by the code that writes run folders and the code that reads them."""

from typing import Any

NO_WANDB = 'Weights & Biases is not installed. In a clone of lightning-vrlm, run `pip install ".[recipes]"`.'

MEASURED, GIVEN, TUNED, NOT_TUNED = "measured", "given", "tuned", "not tuned"
"""Where a run's step sizes come from: the method's own rules, the user, trials on this task, or those on another."""
REFUSED = "refused"
"""The status of a sweep's job whose method cannot run with its settings."""

NEUTRAL: dict[str, Any] = {  # A run folder leaves these keys out when they have these values.
    "algorithm.momentum": 0,
    "algorithm.scaling": None,
    "algorithm.dual_factor": None,
    "strategy.compression": None,
    "strategy.gossip_every_n_steps": 1,
    "strategy.link_loss": 0,
    "data.schema": None,
    "data.encoding": None,
    "data.subject": None,
    "data.numeric": None,
    "data.dates": None,
    "data.date_format": None,
    "data.unlike": None,
    "data.classes": None,
    "data.not_missing": None,
    "data.event": None,
    "data.event_is": None,
    "threshold": None,
    "sensitivity": None,
    "stop_early": False,
    "strategy.participation": 1,
    "strategy.secure_sums": None,
    "data.reference": None,
}


def describe_links(options: dict[str, Any]) -> list[str]:
    """Words for what a strategy's options, or a summary's, do to the messages."""
    code, every, loss = (options.get(key) for key in ("compression", "gossip_every_n_steps", "link_loss"))
    name = str(code.get("_target_")).rpartition(".")[2] if isinstance(code, dict) else code
    share = options.get("participation", 1)
    words = [name] if name else []
    if every not in (None, 1):
        words.append(f"every {every} steps")
    if loss:
        words.append(f"{100 * loss:g}% of links down")
    if share != 1:
        words.append(f"{100 * share:.3g}% of the agents a round")
    return words
