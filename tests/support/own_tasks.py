"""Data sets, modules and losses that a user might write."""

import torch
from torch import nn
from torch.nn import functional

ROWS = 1100  # two chunks


def columns(kind, seed):
    """Inputs and targets, sorted so that the chunks differ in their classes."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(ROWS, 4, generator=generator)
    x = x[x[:, 0].argsort()]
    noisy = x[:, 0] + x[:, 1] / 2 + torch.randn(ROWS, generator=generator) / 2
    three = torch.bucketize(noisy, torch.tensor([-1.0, 0.8]))
    tokens = torch.randint(1, 6, (ROWS, 3), generator=generator)
    padded = torch.where(torch.arange(3) > torch.arange(ROWS)[:, None] // 400, -100, tokens - 1)
    return {
        "three": (x, three),
        "three in a column": (x, three[:, None]),
        "partly labelled": (x, torch.where((x[:, 0] < 0) & (x[:, 2] < 0.5), -100, three)),
        "two": (x, (noisy > 0.3).long()),
        "two as floats": (x, (noisy > 0.3).float()[:, None]),
        "two as signs": (x, torch.where(noisy > 0.3, 1.0, -1.0)),
        "counts": (x, (3 * noisy + 20).round().long()),
        "amounts": (x, noisy),
        "amounts in a column": (x, noisy[:, None]),
        "tokens": (tokens, padded),
    }[kind]


def dataset(kind, seed, form="pair"):
    make = {
        "pair": lambda x, y: (x, y),
        "dict": lambda x, y: {"left": x[:1], "right": x[1:], "file": "a.png", "label": y},
        "dict of one": lambda x, y: {"image": x, "label": y},
        "triple": lambda x, y: (x[:1], x[1:], y),
        "dict and target": lambda x, y: ({"left": x[:1], "right": x[1:]}, y),
        "with an index": lambda x, y: (x, y, 7),
    }[form]
    return [make(x, y) for x, y in zip(*columns(kind, seed), strict=True)]


class Net(nn.Module):
    def __init__(self, outputs, ending=""):
        super().__init__()
        self.layers, self.ending = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, outputs)), ending

    def forward(self, rows):
        scores = self.layers(rows)
        scores = scores.sigmoid() if "sigmoid" in self.ending else scores
        return scores.squeeze(1) if "flat" in self.ending else scores


def normalised():
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 3))


class TwoInputs(Net):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))


class WholeDict(Net):
    def forward(self, batch):
        return super().forward(torch.cat([batch["left"], batch["right"]], 1))


class WithPenalty(Net):
    def forward(self, rows):
        scores = super().forward(rows)
        return scores, scores.square().mean()


def tagger(sparse=False):
    return nn.Embedding(6, 5, sparse=sparse)


def token_loss(outputs, targets):
    return functional.cross_entropy(outputs.flatten(0, 1), targets.flatten())


def summed(outputs, targets):
    return functional.cross_entropy(outputs, targets, reduction="sum")


def root_mean_square(outputs, targets):
    return (outputs - targets).square().mean().sqrt()


def by_hand(outputs, targets):
    return (outputs - targets).square().mean()


def minds_its_shapes(outputs, targets):
    return (outputs.unsqueeze(1) - targets).square().mean()


def penalised(outputs, targets):
    return functional.cross_entropy(outputs[0], targets) + outputs[1] / 10


def recipe(name, **arguments):
    return {"_target_": f"torch.nn.{name}" if name.endswith("Loss") else f"{__name__}.{name}", **arguments}


def task(kind, module, loss=None, form="pair", **keys):
    data = {
        key: recipe("dataset", kind=kind, seed=seed, form=form) for seed, key in enumerate(["dataset", "test_dataset"])
    }
    return {"name": "own", "data": "custom", "model": "custom", "module": module, "loss_module": loss, **data, **keys}
