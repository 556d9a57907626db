"""Which of a model's parameters Muon trains."""

import numpy as np
import pytest
import torch
from torch import nn

from pipeline.methods.hidden_weights import hidden_weights
from tasks.models import torch_modules
from tasks.models.convnet import ConvNet


def module(kind="Net", **members):
    made = type(kind, (nn.Module,), {})()
    for name, member in members.items():
        setattr(made, name, nn.Parameter(torch.zeros(member)) if isinstance(member, tuple) else member)
    return made


def hidden_names(model):
    hidden = set(hidden_weights(model))
    return [name.removesuffix(".weight") for name, weight in model.named_parameters() if weight in hidden]


def blocks():
    return nn.Sequential(nn.TransformerEncoderLayer(8, 2, 16))


BLOCK = ["blocks.0.self_attn.in_proj_weight", "blocks.0.self_attn.out_proj", "blocks.0.linear1", "blocks.0.linear2"]


@pytest.mark.parametrize(
    "embeddings",
    [
        {"cls_token": (1, 1, 8), "pos_embed": (1, 5, 8)},
        {"summary": (1, 1, 8), "where": (5, 1, 8), "grid": (1, 8, 2, 2)},
        {"class_token": (1, 8), "positional_embedding": (5, 8), "relative_position_bias_table": (9, 2)},
        {"places": module("LearnedPositionEmbedding", table=(5, 8)), "norm": nn.LayerNorm((5, 8))},
    ],
)
def test_embeddings_and_tokens_are_not_hidden(embeddings):
    assert hidden_names(module(**embeddings, blocks=blocks(), out=nn.Linear(8, 3))) == BLOCK


@pytest.mark.parametrize(
    "heads",
    [
        {"head": nn.Linear(8, 8), "head_dist": nn.Linear(8, 8)},
        {"colour": nn.Linear(8, 3), "drop": nn.Dropout(), "size": nn.Linear(8, 1), "shape": nn.Linear(8, 4)},
        {"heads": nn.ModuleDict({"a": nn.Linear(8, 8), "b": nn.Linear(8, 2)})},
        {"outputs": nn.ModuleList([nn.Linear(8, 3), nn.Linear(8, 2)])},
        {"aux_classifier": nn.Linear(4, 8), "fc": nn.Linear(8, 3)},
        {"fc": nn.Linear(8, 3), "positions": nn.Embedding(5, 8)},
    ],
)
def test_no_head_is_hidden(heads):
    assert hidden_names(module(blocks=blocks(), **heads)) == BLOCK


def test_a_head_may_come_first_and_have_hidden_layers():
    head = nn.Sequential(nn.Linear(8, 8), nn.GELU(), nn.Linear(8, 3))
    assert hidden_names(module(head=head, blocks=blocks())) == ["head.0", *BLOCK]


def test_attention_heads_and_layers_in_series_are_hidden():
    attention = module("MultiHeadAttention", heads=nn.ModuleList([module(key=nn.Linear(8, 4))]))
    model = module(mixing=(8, 8), sa=attention, fc1=nn.Linear(8, 8), fc2=nn.Linear(8, 3))
    assert hidden_names(model) == ["mixing", "sa.heads.0.key", "fc1"]
    assert hidden_names(nn.Sequential(nn.Linear(8, 16), nn.GLU(), nn.Linear(8, 3))) == ["0"]


def test_every_matrix_of_a_built_in_net_but_the_last_is_hidden():
    layers = [(np.zeros((4, 4)), np.zeros(4))] * 3
    assert hidden_names(torch_modules.mlp(layers)) == ["0.matrix", "2.matrix"]
    assert hidden_names(torch_modules.BlockNet(np.arange(16), layers[:2])) == ["block_matrix"]
    assert hidden_names(ConvNet(2, 4, 0, False)) == ["layers.0", "layers.2", "layers.5"]


@pytest.mark.slow
def test_the_vision_transformer_of_transformers():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    model = transformers.DeiTForImageClassificationWithTeacher(transformers.DeiTConfig(**sizes, image_size=32))
    expected = [
        name for name, layer in model.deit.named_modules(prefix="deit") if isinstance(layer, nn.Linear | nn.Conv2d)
    ]
    assert len(expected) == 7
    assert hidden_names(model) == expected
