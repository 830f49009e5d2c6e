"""Fine-tune MiniLM for its worst group, whole or with LoRA, beside a hand-written loop on pooled data.

The texts are made from templates. A review's verdict is its label, and in 19 of 20 training texts the topic goes with
it: films are praised and meals are panned. The groups are the four pairs of topic and label. The test texts use
verdicts that training never saw. It needs `pip install transformers peft`, and downloads the model.
"""

import argparse
import math
import random
from functools import partial
from typing import Any

import lightning as L
import torch
from peft import LoraConfig, get_peft_model
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer, DataCollatorWithPadding

from lightning_vrlm import GossipStrategy, problems

MODEL, AGENTS, BATCH = "sentence-transformers/all-MiniLM-L6-v2", 4, 8
TOPICS = ["meal", "soup", "dessert", "pizza", "salad"], ["film", "sequel", "plot", "acting", "trailer"]
VERDICTS = (  # The first 16 of each are for training.
    "awful bad dull poor weak nasty dreadful horrible bland boring messy painful tedious useless ugly stale "
    "lousy terrible mediocre sad disappointing unpleasant atrocious inferior miserable pathetic worthless disgusting "
    "unbearable annoying horrid shoddy",
    "great good fine superb nice lovely wonderful excellent brilliant charming pleasant perfect terrific enjoyable "
    "fresh beautiful splendid amazing fun ace delightful fantastic marvelous outstanding impressive fabulous "
    "magnificent satisfying awesome exceptional stunning glorious",
)
FORMS = "The {} was {}.", "I found the {} {}.", "Our {} turned out {}.", "Frankly, that {} is {}."


def reviews(count: int, usual: float, words: slice, seed: int) -> DataLoader:
    tokenizer, chance, samples = AutoTokenizer.from_pretrained(MODEL), random.Random(seed), []
    for number in range(count):
        label = number % 2
        topic = label if chance.random() < usual else 1 - label
        text = chance.choice(FORMS).format(chance.choice(TOPICS[topic]), chance.choice(VERDICTS[label].split()[words]))
        samples.append({**tokenizer(text), "labels": label, "group": 2 * topic + label})
    return DataLoader(samples, BATCH, shuffle=usual > 0.5, collate_fn=DataCollatorWithPadding(tokenizer))  # type: ignore[arg-type]


def network(lora: bool, seed: int) -> Any:
    L.seed_everything(seed, verbose=False)
    model = AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=2)
    return get_peft_model(model, LoraConfig(task_type="SEQ_CLS", r=8)) if lora else model


def by_gossip(model: Any, train: DataLoader, steps: int) -> None:
    trainer(max_steps=steps).fit(problems.GroupDRO(model, num_groups=4, group="group"), train)


def by_hand(model: Any, train: DataLoader, steps: int, lr: float) -> None:
    """Sagawa et al.'s online group DRO with AdamW, on all agents' samples at once."""
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr)
    schedule, weights = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), torch.full((4,), 0.25)
    pooled = DataLoader(train.dataset, AGENTS * BATCH, shuffle=True, collate_fn=train.collate_fn)
    for batch in [batch for _ in range(math.ceil(steps / len(pooled))) for batch in pooled][:steps]:
        groups, labels = batch.pop("group"), batch.pop("labels")
        losses = torch.nn.functional.cross_entropy(model(**batch).logits, labels, reduction="none")
        means = torch.zeros(4).index_add(0, groups, losses) / groups.bincount(minlength=4).clamp(min=1)
        weights = (weights.log() + 0.01 * means.detach()).softmax(0)
        optimizer.zero_grad()
        (weights @ means).backward()
        optimizer.step()
        schedule.step()


def trainer(**options: Any) -> L.Trainer:
    quiet: Any = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    strategy = GossipStrategy("ring", AGENTS)
    return L.Trainer(strategy=strategy, accelerator="cpu", devices=1, enable_model_summary=False, **quiet, **options)


def main(seed: int = 0, lora: bool = True, steps: int = 80) -> dict[str, float]:
    train, test = reviews(1280, 0.95, slice(16), seed), reviews(1000, 0.5, slice(16, None), seed)
    results = {}
    for name, fit in (("by hand", partial(by_hand, lr=1e-3 if lora else 5e-5)), ("gossip", by_gossip)):
        fit(model := network(lora, seed), train, steps)
        [scores] = trainer().test(problems.GroupDRO(model, num_groups=4, group="group"), test, verbose=False)
        results[name] = scores["test/worst_group_accuracy"]
        print(f"{name:>8}: accuracy {scores['test/accuracy']:.1%}, worst group {results[name]:.1%}", flush=True)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole", action="store_true", help="train all weights, not a LoRA adapter; it needs 4 GB")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    main(options.seed, lora=not options.whole)
