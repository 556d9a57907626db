"""A plain training loop. Only the lines that use `run`, and the optimizer's `train` and `eval`, are new.

python -m pipeline.compare --config-dir examples task=torch_loop optimizers=[sgd,adam] optimizer.batch_size=32
"""

from typing import Any

import torch
from spirals import net, points
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader


def train(run: Any, epochs: int) -> None:
    rows = {"objective": points(600, 3, 0), "validation_loss": points(300, 3, 2), "test_loss": points(300, 3, 1)}
    loader = DataLoader(rows["objective"], run.settings["batch_size"], shuffle=True, drop_last=True)
    model = net(width=32, arms=3).to(run.device)
    optimizer = run.make_optimizer(model, steps=epochs * len(loader))
    for epoch in range(1, epochs + 1):
        optimizer.train()
        for x, y in loader:
            optimizer.zero_grad()
            cross_entropy(model(x.to(run.device)), y.to(run.device)).backward()
            optimizer.step()
        optimizer.eval()  # a schedule-free optimizer has other weights for evaluation
        with torch.no_grad():
            sets = {name: [part.to(run.device) for part in each.tensors] for name, each in rows.items()}
            run.report(epoch, **{name: cross_entropy(model(x), y) for name, (x, y) in sets.items()})
