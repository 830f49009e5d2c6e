"""Workloads that fine-tune a model from Hugging Face. They need `pip install transformers peft`."""

from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.defaults import data
from benchmarks.defaults.robust import ACCURACY, WORST_LOSS, Groups
from benchmarks.defaults.workload import Metric, Rows
from lightning_vrlm.experiments import partitions
from lightning_vrlm.experiments.datasets import DataError


class Pretrained(Groups):
    """The runs are short, so the worst of many groups is too noisy to judge, and y has little time to matter."""

    metrics: ClassVar[tuple[Metric, ...]] = (ACCURACY,)
    agents = 1, 4
    seeds, tuning_seeds = (0, 1), (100,)

    def shards(self, agents: int) -> list[Tensor]:
        return partitions.dirichlet(self.rows[2], agents, self.seed)


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample.extend([nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)])

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.bn1(self.conv1(images)).relu()
        return (self.bn2(self.conv2(hidden)) + self.downsample(images)).relu()


class ResNet18(nn.Module):
    """With the layers' names in timm's file, since timm itself needs torchvision. Its head is new."""

    def __init__(self, classes: int) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(_Block(max(width // 2, 64), width), _Block(width, width)) for width in (64, 128, 256, 512)
        )
        weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        self.load_state_dict({name: value for name, value in weights.items() if not name.startswith("fc.")})
        self.fc = nn.Linear(512, classes)

    def forward(self, images: Tensor) -> Tensor:
        hidden = F.max_pool2d(self.bn1(self.conv1(images)).relu(), 3, 2, 1)
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(hidden)))).mean((2, 3)))


class ResNet(Pretrained):
    """ResNet-18, with its BatchNorm layers, on CIFAR-10."""

    name, chosen_on, steps, batch, tuned = "pretrained_resnet", True, 100, 64, (3e-3, 1e-3)
    grid = ((1e-3, 3e-3, 1e-2), (1e-3,))

    def prepare(self) -> None:
        train, held_out = data.images("cifar10", self.root, self.tuning, halved=False)
        self.rows, self.held_out = (*train, train[1]), (held_out[0][::3], held_out[1][::3], held_out[1][::3])

    def model(self) -> nn.Module:
        return ResNet18(10)


class _Logits(nn.Module):
    """A `transformers` model as a function from tokens to logits, with the classes on axis 1."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens).logits.movedim(-1, 1)


class TextEncoder(Pretrained):
    """All of MiniLM learns from which quarter of Tiny Shakespeare a passage comes."""

    name, chosen_on, steps, batch, tuned = "pretrained_encoder", True, 100, 32, (3e-4, 1e-3)
    grid = ((3e-5, 1e-4, 3e-4, 1e-3), (1e-3,))
    source = "sentence-transformers/all-MiniLM-L6-v2"

    def prepare(self) -> None:
        def rows(tokens: Tensor, quarters: Tensor) -> Rows:
            return F.pad(tokens, (1, 0), value=101), quarters, quarters  # The head reads the first token, [CLS].

        train, held_out = _passages(self.source, self.root, self.tuning, length=15, held_out=2000)
        self.rows, self.held_out = rows(*train), rows(*held_out)

    def model(self) -> nn.Module:
        from transformers import AutoModelForSequenceClassification

        return _Logits(AutoModelForSequenceClassification.from_pretrained(self.source, num_labels=4)).train()


class LoRA(Pretrained):
    """DistilGPT2 with a LoRA adapter predicts Tiny Shakespeare. Each agent holds one quarter, which is a group."""

    name, chosen_on, steps, batch, metrics, tuned = "pretrained_lora", False, 80, 8, (WORST_LOSS,), (1e-2, 1e-3)
    grid = ((1e-3, 3e-3, 1e-2, 3e-2), (1e-3,))
    source = "distilbert/distilgpt2"

    def prepare(self) -> None:
        parts = _passages(self.source, self.root, self.tuning, length=17, held_out=320)
        self.rows, self.held_out = ((tokens[:, :-1], tokens[:, 1:], quarters) for tokens, quarters in parts)

    def shards(self, agents: int) -> list[Tensor]:
        return partitions.by_label(self.rows[2], agents, self.seed)

    def model(self) -> nn.Module:
        from peft import LoraConfig, get_peft_model
        from transformers import AutoModelForCausalLM

        base: Any = AutoModelForCausalLM.from_pretrained(self.source, use_cache=False)
        return _Logits(get_peft_model(base, LoraConfig(r=8, fan_in_fan_out=True))).train()


@cache
def _passages(source: str, root: Path | None, tuning: bool, length: int, held_out: int) -> tuple[Rows, Rows]:
    """Stretches of that many tokens with their quarters of the text: for training, and for validation or the test."""
    from transformers import AutoTokenizer

    if not (path := Path(root or ".", "shakespeare.txt")).exists():
        raise DataError(f"{path} is missing. Put Tiny Shakespeare there.")
    encoded = AutoTokenizer.from_pretrained(source)(path.read_text(), add_special_tokens=False, verbose=False)
    tokens = torch.tensor(encoded["input_ids"]).unfold(0, length, length)
    quarters = 4 * torch.arange(len(tokens)) // len(tokens)
    order = torch.randperm(len(tokens), generator=torch.Generator().manual_seed(0))
    val, test, train = order.tensor_split([held_out, 2 * held_out])
    scored = val if tuning else test
    return (tokens[train], quarters[train]), (tokens[scored], quarters[scored])
