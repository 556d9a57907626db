"""Tests of the modern baseline optimizers, each against a plain loop that uses its library directly."""

import copy
import math

import numpy as np
import pytest
import pytorch_optimizer
import schedulefree
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from pipeline.engines.trajectories import run
from pipeline.methods import torch_source
from pipeline.methods.muon import muon
from tasks.errors import InputError
from tasks.models.convnet import ConvNet
from tasks.models.torch_model import TorchModel
from tasks.models.transformer import Transformer
from tests.support.problems import image_problem

STEPS, RISING, LR, DECAY = 20, 4, 0.01, 0.3


def muon_by_hand(parameters):
    """Return torch's Muon for the hidden matrices, and AdamW for the other parameters."""
    hidden = parameters[0:4:2]
    rest = [parameter for parameter in parameters if not any(parameter is other for other in hidden)]
    matrices = torch.optim.Muon(hidden, LR, DECAY, adjust_lr_fn="match_rms_adamw")
    return [matrices, torch.optim.AdamW(rest, LR, weight_decay=DECAY)]


LIBRARIES = {
    "adamw": lambda parameters: [torch.optim.AdamW(parameters, LR, weight_decay=DECAY)],
    "lion": lambda parameters: [pytorch_optimizer.Lion(parameters, LR, weight_decay=DECAY)],
    "muon": muon_by_hand,
    "soap": lambda parameters: [pytorch_optimizer.SOAP(parameters, LR, weight_decay=DECAY)],
    "schedule_free": lambda x: [schedulefree.AdamWScheduleFree(x, LR, weight_decay=DECAY, warmup_steps=RISING)],
}


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "torch") for name in LIBRARIES), ("adamw", "auto"), ("lion", "auto")]
)
def test_a_baseline_is_its_library(name, engine):
    problem = image_problem(rows=1, shape=(1, 4, 4), model="mlp", width=8)  # with one row, every batch is known
    words = ["task=digits", "task.model=mlp", f"optimizer={name}", f"engine={engine}", f"passes={STEPS}"]
    spec = parse_run(compose("train", [*words, f"optimizer.warmup={RISING / STEPS}"]))
    job = spec.job([{"alpha": LR, "weight_decay": DECAY, "batch_size": 1, "l2": 0.0}])
    assert spec.is_compiled == (engine == "auto")

    model, train = TorchModel.for_problem(problem, 0, torch.device("cpu")), problem.data.train
    optimizers = LIBRARIES[name](model.trainable)

    def loss():
        return cross_entropy(model.outputs(train.features, np.array([0])), torch.tensor(train.labels))

    def factor(step):
        return min((step + 1) / RISING, (1 + math.cos(math.pi * max(0, step - RISING) / (STEPS - RISING))) / 2)

    schedulers = [torch.optim.lr_scheduler.LambdaLR(each, factor) for each in optimizers if name != "schedule_free"]
    getattr(optimizers[0], "train", bool)()
    for _ in range(STEPS):
        model.module.zero_grad()
        loss().backward()
        for each in (*optimizers, *schedulers):
            each.step()
    getattr(optimizers[0], "eval", bool)()
    (ours,) = run(problem, job)
    assert ours.final() < 0.8 * ours.curves["objective"][0]
    assert ours.final() == pytest.approx(loss().item(), rel=2e-4)


def test_muon_gets_the_hidden_layers_and_adamw_the_rest():
    model = Transformer(symbols=7, context=4, layers=1, heads=2, width=8)
    names = {parameter: name for name, parameter in model.named_parameters()}
    hidden, rest = ([names[each] for each in optimizer.param_groups[0]["params"]] for optimizer in muon(model, LR))
    assert [name.split(".")[2] for name in hidden] == ["attention_in", "attention_out", "mlp_in", "mlp_out"]
    assert sorted(hidden + rest) == sorted(names.values())
    with pytest.raises(InputError, match="has none"):
        muon(nn.Linear(3, 2), LR)


def test_muon_steps_on_a_kernel_as_on_its_matrix():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(2, 5, 3), nn.Flatten(), nn.Linear(5, 2))
    matrix, optimizer = nn.Parameter(copy.deepcopy(model[0].weight.data.flatten(1))), muon(model, LR, DECAY)[0]
    plain = torch.optim.Muon([matrix], LR, DECAY, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        model.zero_grad()
        model(torch.randn(4, 2, 3, 3)).square().mean().backward()
        matrix.grad = model[0].weight.grad.flatten(1).clone()
        optimizer.step(), plain.step()
    assert torch.equal(model[0].weight, matrix.view(5, 2, 3, 3))


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(torch_source.SHIPPED, "pytorch_optimizer.SOAP", "no_such_package")
    method = parse_run(compose("train", ["task=digits", "optimizer=soap"])).optimizer.method
    with pytest.raises(InputError, match="needs the deep extra"):
        torch_source.import_torch_source(method)


def test_the_transformer_sees_no_later_character_and_measures_in_parts_alike():
    torch.manual_seed(0)
    model, text = Transformer(symbols=7, context=6, layers=2, heads=2, width=8), torch.randint(7, (70, 6))
    changed = torch.cat([text[:, :4], (text[:, 4:] + 1) % 7], dim=1)
    whole = model(text)
    assert ((whole - model(changed)).abs().amax(dim=(0, 1)) > 0).tolist() == [False] * 4 + [True] * 2
    assert torch.allclose(model.eval()(text), whole, atol=1e-6)


def test_the_convnet_shifts_and_flips_only_in_training():
    torch.manual_seed(0)
    model, images = ConvNet(channels=2, width=4, shift=1, flips=True), torch.zeros(500, 1, 28, 28)
    images[:, 0, 5, 8] = 1
    places = {tuple(place) for place in model.augmented(images).nonzero()[:, 2:].tolist()}
    assert places == {(y, x) for y in (4, 5, 6) for x in (7, 8, 9, 18, 19, 20)}
    assert torch.equal(model.eval()(images), model(images))
