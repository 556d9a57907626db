"""SVRG-3 in a training loop of your own: python examples/training_loop.py"""

import spirals
import torch
from torch.utils.data import DataLoader

from pipeline import SVRG


def main() -> None:
    torch.manual_seed(0)
    model = spirals.net(width=32, arms=3)
    loader = DataLoader(spirals.points(rows=600, arms=3, seed=0), batch_size=32, shuffle=True)
    optimizer = SVRG(model.parameters(), lr=0.2, model=model, adagrad=True, epoch_steps=len(loader))

    def backward(batch: list[torch.Tensor]) -> torch.Tensor:
        loss = torch.nn.functional.cross_entropy(model(batch[0]), batch[1])
        loss.backward()
        return loss

    for epoch in range(10):
        print(f"epoch {epoch}: loss {optimizer.snapshot(backward, loader):.4f}")
        for batch in loader:
            optimizer.step(lambda: backward(batch))  # noqa: B023 (called before the next batch)


if __name__ == "__main__":
    main()
