"""A training loop that goes on from its checkpoint. Stop it at any moment, and run the same command again.

python -m pipeline.tune --config-dir examples task=resumable_loop optimizer=adam optimizer.batch_size=32
"""

from typing import Any

import torch
from spirals import net, points
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader


def train(run: Any, epochs: int) -> None:
    rows = points(600, 3, 0)
    loader = DataLoader(rows, run.settings["batch_size"], shuffle=True, drop_last=True)
    model = net(width=32, arms=3)
    optimizer = run.make_optimizer(model, steps=epochs * len(loader))

    checkpoint = run.dir / "checkpoint.pt"
    epochs_done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        torch.set_rng_state(saved["random"])
        epochs_done = saved["epoch"]

    for epoch in range(epochs_done + 1, epochs + 1):
        for x, y in loader:
            optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            optimizer.step()
        with torch.no_grad():
            run.report(epoch, objective=cross_entropy(model(rows.tensors[0]), rows.tensors[1]))
        # Save after reporting, and under another name first, so that a kill loses no point and damages no checkpoint.
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "random": torch.get_rng_state()}
        torch.save(state | {"epoch": epoch}, run.dir / "unfinished.pt")
        (run.dir / "unfinished.pt").replace(checkpoint)
