"""`transformers` models as they are. Tiny ones with random weights stand in, so nothing is downloaded."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_vrlm import load_network
from lightning_vrlm.problems import FairClassification, GroupDRO
from tests.support.training import distance, trainer

transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")

IDS = torch.randint(1, 30, (16, 6), generator=torch.Generator().manual_seed(0))
MASK = (torch.arange(6) < 3 + torch.arange(16)[:, None] % 4).long()
LABELS, TAGS = (
    IDS[:, 0] % 3,
    (IDS % 6).masked_fill(MASK == 0, -100),
)  # As many tags as positions, so an axis can be wrong.


def bert(head="SequenceClassification", labels=3):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    return getattr(transformers, f"BertFor{head}")(transformers.BertConfig(vocab_size=30, num_labels=labels, **sizes))


def dicts(labels, key="labels", collate=default_collate):
    rows = zip(IDS, MASK, labels, strict=True)
    samples = [
        {"input_ids": i, "attention_mask": m, key: y, "group": k % 2, "note": k} for k, (i, m, y) in enumerate(rows)
    ]
    return DataLoader(samples, 4, collate_fn=collate)


def test_every_natural_batch_trains_the_same_model():
    pairs = [({"input_ids": i, "attention_mask": m}, y) for i, m, y in zip(IDS, MASK, LABELS, strict=True)]
    encodings = dicts(LABELS, collate=lambda samples: transformers.BatchEncoding(default_collate(samples)))
    results = []
    for data in (dicts(LABELS), dicts(LABELS, "label"), encodings, DataLoader(pairs, 4)):
        problem, fit = FairClassification(bert(), num_groups=3), trainer(2, max_steps=4, precision="32-true")
        fit.fit(problem, data, data)
        results.append(problem.model.state_dict())
        own = problem.model.eval()(IDS, MASK, labels=LABELS)
        assert float(fit.callback_metrics["val/loss"]) == pytest.approx(own.loss.item(), rel=1e-5)
        torch.testing.assert_close(torch.cat([each.logits for each in fit.predict(problem, data)]), own.logits)
    assert max(distance(results[0], other) for other in results) == 0 < distance(results[0], bert().state_dict())


def gpt():
    torch.manual_seed(0)
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=30, n_embd=8, n_layer=1, n_head=1))


def subclassed():
    return type("Mine", (transformers.GPT2LMHeadModel,), {"__module__": transformers.GPT2LMHeadModel.__module__})(
        gpt().config
    )


def prompted():
    return peft.get_peft_model(gpt(), peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))


def injected():
    return peft.inject_adapter_in_model(peft.LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True), gpt())


@pytest.mark.parametrize("make", [lambda: bert("TokenClassification", 6), gpt, subclassed, prompted, injected])
def test_token_labels_give_the_model_s_own_loss_on_each_sample(make):
    problem, fit = GroupDRO(make(), num_groups=2), trainer(2, max_steps=2, precision="32-true")
    fit.fit(problem, dicts(TAGS), dicts(TAGS))
    own = [problem.model.eval()(input_ids=IDS[[k]], attention_mask=MASK[[k]], labels=TAGS[[k]]).loss for k in range(16)]
    assert float(fit.callback_metrics["val/group_loss/1"]) == pytest.approx(torch.stack(own)[1::2].mean().item(), 1e-5)
    assert "val/worst_group_accuracy" in fit.callback_metrics


def test_a_mask_in_the_targets_place_is_refused():
    with pytest.raises(TypeError, match="Give a dict"):
        data = DataLoader(TensorDataset(IDS, MASK, TAGS), 4)
        trainer(2, max_steps=1).fit(GroupDRO(bert("TokenClassification", 6), num_groups=2, group="agent"), data)


def test_lora_keeps_and_sends_only_the_adapter():
    def adapted():
        return peft.get_peft_model(bert(), peft.LoraConfig(task_type="SEQ_CLS", r=2))

    problem, fit = GroupDRO(adapted(), num_groups=2), trainer(4, max_steps=3, precision="32-true")
    frozen = {p: p.data_ptr() for p in problem.parameters() if not p.requires_grad}
    fit.fit(problem, dicts(LABELS))
    trainable = sum(p.numel() for p in problem.model.parameters() if p.requires_grad)
    assert fit.optimizers[0].iterates.x.shape == (4, trainable) and all(p.data_ptr() == at for p, at in frozen.items())
    assert fit.strategy.counters()["bytes"] == 3 * 8 * 4 * 2 * (trainable + 2)
    fit.save_checkpoint("lora.ckpt")
    assert distance(load_network("lora.ckpt", adapted()).state_dict(), problem.model.state_dict()) == 0


SMALL = {"vocab_size": 30, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
SEQ2SEQ = {"vocab_size": 30, "d_model": 8, "encoder_layers": 1, "decoder_layers": 1, "decoder_ffn_dim": 8}
SEQ2SEQ |= {"encoder_attention_heads": 1, "decoder_attention_heads": 1, "encoder_ffn_dim": 8}
EXPERTS = {"num_key_value_heads": 1, "num_local_experts": 3, "output_router_logits": True, "router_aux_loss_coef": 0.3}
SEGFORMER = {"num_encoder_blocks": 1, "depths": [1], "hidden_sizes": [8], "num_attention_heads": [1], "num_labels": 3}
HEADS = {
    "regression": ("BertForSequenceClassification", SMALL | {"num_labels": 1}, IDS[:, 0] / 10),
    "multi-label": ("BertForSequenceClassification", SMALL | {"num_labels": 3}, (IDS[:, :3] > 15).float()),
    "masked, named causal": ("XLMWithLMHeadModel", {"vocab_size": 30, "emb_dim": 8, "n_layers": 1, "n_heads": 1}, IDS),
    "causal, named otherwise": ("BertGenerationDecoder", SMALL | {"is_decoder": True}, IDS),
    "causal, not shifted": ("BartForCausalLM", SEQ2SEQ, IDS),
    "sequence to sequence": ("BartForConditionalGeneration", SEQ2SEQ, IDS),
    "experts": ("MixtralForCausalLM", SMALL | EXPERTS, IDS),
    "pixels": ("SegformerForSemanticSegmentation", SEGFORMER, None),
}


class Wrapper(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, **inputs):
        return self.inner(**inputs)


@pytest.mark.parametrize("name", [*HEADS, "wrapped"])
def test_the_default_loss_is_the_model_s_own(name):
    head, sizes, labels = HEADS.get(name, HEADS["causal, named otherwise"])
    torch.manual_seed(0)
    model = getattr(transformers, head)(getattr(transformers, head).config_class(**sizes))
    for parameter in model.parameters():
        parameter.data.normal_(0, 0.5)
    batch = {"input_ids": IDS, "labels": labels}
    if name == "pixels":
        batch = {"pixel_values": torch.randn(16, 3, 32, 32), "labels": torch.randint(3, (16, 32, 32))}
        batch["labels"][:, :5] = 255
    problem = GroupDRO(Wrapper(model) if name == "wrapped" else model, num_groups=2)
    data = DataLoader([{key: batch[key][k] for key in batch} | {"group": k % 2} for k in range(16)], 16)
    fit = trainer(2, max_steps=1, precision="32-true")
    fit.fit(problem, data, data)
    assert float(fit.test(problem, data, verbose=False)[0]["test/loss"]) == pytest.approx(
        model.eval()(**batch).loss.item(), rel=1e-5
    )


def test_a_loss_that_the_logits_do_not_give_is_refused():
    class Penalised(transformers.BertForSequenceClassification):
        __module__ = transformers.BertModel.__module__

        def forward(self, input_ids, labels=None):
            found = super().forward(input_ids, labels=labels)
            return found if labels is None else type(found)(found.loss + 0.01, found.logits)

    with pytest.raises(ValueError, match=r"own loss.*Pass `loss=`"):
        trainer(2, max_steps=1).fit(GroupDRO(Penalised(bert().config), num_groups=2), dicts(LABELS))


def test_lora_with_a_bfloat16_head_keeps_steps_that_rounding_would_lose():
    model = peft.get_peft_model(bert().bfloat16(), peft.LoraConfig(task_type="SEQ_CLS", r=2))
    kinds = {name: parameter.dtype for name, parameter in model.named_parameters() if parameter.requires_grad}
    assert set(kinds.values()) == {torch.float32, torch.bfloat16}
    problem, fit = GroupDRO(model, num_groups=2), trainer(2, max_steps=60, precision="32-true")
    before = fit.test(problem, dicts(LABELS), verbose=False)[0]["test/loss"]
    fit.fit(problem, dicts(LABELS), dicts(LABELS))
    assert fit.callback_metrics["val/loss"] < before - 0.01 and fit.optimizers[0].iterates.x.dtype == torch.float32
    assert all(model.get_parameter(name).dtype == kind for name, kind in kinds.items())
    fit.save_checkpoint("lora.ckpt")
    assert "gossip" in torch.load("lora.ckpt", weights_only=True)
