"""Optimizers and factories that a user might write."""

import pytorch_optimizer
import schedulefree
import torch


def sam(model, lr, rho=0.05, **options):
    return pytorch_optimizer.SAM(model.parameters(), torch.optim.SGD, lr=lr, rho=rho, **options)


def groups(model, lr):
    matrices, rest = ([p for p in model.parameters() if (p.ndim == 2) == wanted] for wanted in (True, False))
    return torch.optim.AdamW([{"params": matrices}, {"params": rest, "lr": 3 * lr, "weight_decay": 0}], lr=lr)


def muon_and_adam(model, lr):
    matrices, rest = ([p for p in model.parameters() if (p.ndim == 2) == wanted] for wanted in (True, False))
    return [torch.optim.Muon(matrices, lr=lr), schedulefree.AdamWScheduleFree(rest, lr=lr)]


def magma(model, lr):
    return pytorch_optimizer.Magma(torch.optim.Adam(model.parameters(), lr=lr))


def schedule_free(model, lr):
    return schedulefree.AdamWScheduleFree(model.parameters(), lr=lr)


def of_another_model(model, lr):
    return torch.optim.SGD(torch.nn.Linear(1, 1).parameters(), lr=lr)


class Halving(torch.optim.SGD):
    """It has a schedule of its own."""

    def step(self):
        super().step()
        for group in self.param_groups:
            group["lr"] /= 2


class Averaged(torch.optim.SGD):
    """Its arguments have our names, and one is a count that it does not declare."""

    def __init__(self, params, lr, beta=0.9, alpha=1.0, every=4):
        super().__init__(params, lr=lr * alpha, momentum=beta)


class Extragradient(torch.optim.SGD):
    """It keeps the gradient that it is handed, and reads that only after it has taken another."""

    @torch.no_grad()
    def step(self, closure):
        (group,) = self.param_groups
        first = [x.grad.clone() for x in group["params"]]
        for x in group["params"]:
            x.mul_(0.99)
        closure()
        for x, g in zip(group["params"], first, strict=True):
            x.sub_(g + x.grad, alpha=group["lr"])


class Occasional(torch.optim.SGD):
    """Every third step takes a second gradient, after a first move."""

    steps = 0

    def step(self, closure):
        self.steps += 1
        for _ in range(1 if self.steps % 3 else 2):
            closure()
            super().step()
