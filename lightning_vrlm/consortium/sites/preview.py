"""What would leave a site under a plan, told before any connection."""

import json
from typing import Any

from lightning_vrlm import Privacy
from lightning_vrlm.consortium.sites.plan import Consortium
from lightning_vrlm.consortium.sites.site_data import SiteData
from lightning_vrlm.experiments.runs.config import Settings


def describe(plan: Consortium, site: str, settings: Settings, data: SiteData, facts: dict[str, Any]) -> str:
    others = [
        f"{name} ({peer.address or 'dials out'}, key {peer.key.fingerprint})"
        for name, peer in plan.peers.items()
        if name != site
    ]
    every, evaluation = settings["strategy"]["gossip_every_n_steps"], settings["trainer"]["val_check_interval"]
    files = settings["init_from"], settings["topology"].get("path"), *map(settings["data"].get, ("test", "schema"))
    sections = {
        "It talks only to these sites, under TLS": others,
        "Beside its data, it reads": [str(path) for path in files if path],
        "To each site that it reaches": [
            "Which sites it can reach, and a digest of the following. A site whose digest differs gets all of it.",
            *(f"{key}: {_text(value)}" for key, value in facts.items() if not key.startswith("`")),
            "The plan's settings.",
        ],
        "To all, at the first meeting": data.preview(),
        "To all, at each start": [
            "The steps that it has saved, its folder's path, and its numbers of rows: in all, by group and by class."
        ],
        "To all, before the first step, unless the plan names a step size": [
            "In each of 70 trial steps, its gradient, for the mean. With compression or local steps, it gossips.",
            "After each of the five trials: its model, for the average, and its mean objective on five batches.",
        ],
        "To all, before the first step in rounds": [
            "A sample of the entries of two batches' gradients, for their mean, and their sizes."
        ]
        * (every > 1),
        f"To its neighbours, every {every:,} step{'s' * (every > 1)}": [
            "The model's shared parameters, and the trackers of their gradients."
        ],
        f"To all, every {settings['strategy']['sync_every_n_steps']:,} steps": [
            "Its mean objective, and the means of what the module logs.",
            "The sizes of its gradient and parameters, and a sketch of those parameters.",
        ],
        f"To all, every {evaluation:,} steps and at each save": [
            "Its model, for the average.",
            "At an evaluation, sums and counts of losses and hits by class and group.",
            "A histogram of scores for the AUROC, and the states of a module's own metrics.",
            *["The gradient over all of its rows, since the plan asks for `diagnostics`."] * plan.asks_for_diagnostics,
            *["Each row's loss, since the problem has a weight for each row. That also shows in every step."]
            * data.shares_row_losses,
        ],
        "To all, at the end": [
            "Its rows and outcomes, and for a Cox model its C-index.",
            "Masked, so that only the total over all sites shows: sums of errors, and counts in coarse bins of scores.",
            "Likewise, for a linear model: its gradient and its information matrix, a few times.",
        ]
        * (settings["data"].get("name") == "tables"),
        "To a site that joins or has missed the end": [
            "The averaged model, the optimizer's running means, and the joint metrics."
        ],
        "To all, if it fails": ["The error's message. One about a table's cell leaves without the cell."],
        "To Weights & Biases": ["The settings, and the metrics with this site's own."]
        * (settings["logger"]["name"] == "wandb"),
    }
    if "privacy" in settings:
        sections = dict(list(sections.items())[:3]) | _under_privacy(Privacy(**settings["privacy"]))
    parts = (f"{title}:\n" + "".join(f"  {line}\n" for line in lines) for title, lines in sections.items() if lines)
    return f"This is what would leave {site}. No connection was opened.\n\n" + "\n".join(parts)


def _under_privacy(privacy: Privacy) -> dict[str, list[str]]:
    return {
        f"To all, with noise, so that together they are private for each row at {privacy}": [
            f"Its number of training rows, {'exactly' if privacy.public_sizes else 'once'}.",
            "If the groups are not the sites, or the weights are robust: its rows in each group, once.",
            "In each step, the sum of a secret sample's clipped gradients, and of its losses by group. They leave only "
            "inside the model's parameters and trackers, and what is computed from those.",
        ],
        "To all, and with nothing of its rows": [
            "The steps that it has saved, its folder's path, its noise, and what it has spent.",
            "If it fails, that it has, but not why.",
        ],
        "What stays here": ["Its metrics, its errors' messages, and all that it has found out about its table."],
    }


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
