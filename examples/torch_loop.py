"""A plain training loop. Only the lines that use `run` are new.

python -m pipeline.compare --config-dir examples task=torch_loop optimizers=[sgd,adam] optimizer.batch_size=32
"""

from typing import Any

import torch
from spirals import net, points
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader


def train(run: Any, epochs: int) -> None:
    """Train a small net with the optimizer that `run` makes, and report three losses after each epoch."""
    data_by_metric = {
        "objective": points(rows=600, arms=3, seed=0),
        "validation_loss": points(rows=300, arms=3, seed=2),
        "test_loss": points(rows=300, arms=3, seed=1),
    }
    loader = DataLoader(data_by_metric["objective"], run.settings["batch_size"], shuffle=True, drop_last=True)
    model = net(width=32, arms=3).to(run.device)
    optimizer = run.make_optimizer(model, steps=epochs * len(loader))
    for epoch in range(1, epochs + 1):
        for x, y in loader:
            optimizer.zero_grad()
            cross_entropy(model(x.to(run.device)), y.to(run.device)).backward()
            optimizer.step()
        with torch.no_grad():
            losses = {}
            for metric, data in data_by_metric.items():
                x, y = data.tensors
                losses[metric] = cross_entropy(model(x.to(run.device)), y.to(run.device))
            run.report(epoch, **losses)
