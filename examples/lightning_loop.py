"""A Lightning module and its Trainer. Only the lines that use `run` are new.

python -m pipeline.compare --config-dir examples task=lightning_loop optimizers=[adamw,muon] protocol=practice \
  optimizer.batch_size=32 search.trials=6
"""

import logging
import warnings
from typing import Any

import lightning
import torch
from spirals import net, points
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from pipeline.integrations.lightning import ReportCallback

# Lightning would print its banners and tips once for every run.
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", module="lightning")


class Classifier(lightning.LightningModule):
    def __init__(self, run: Any, width: int) -> None:
        super().__init__()
        self.run = run
        self.net = net(width, arms=3)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.run.make_optimizer(self, steps=self.trainer.estimated_stepping_batches)

    def logged_loss(self, name: str, batch: list[torch.Tensor]) -> torch.Tensor:
        loss = cross_entropy(self.net(batch[0]), batch[1])
        self.log(name, loss, on_step=False, on_epoch=True)
        return loss

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return self.logged_loss("train_loss", batch)

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.logged_loss("val_loss", batch)

    def test_step(self, batch: list[torch.Tensor]) -> None:
        self.logged_loss("test_loss", batch)


def train(run: Any, width: int, epochs: int) -> None:
    model = Classifier(run, width)
    trainer = lightning.Trainer(
        max_epochs=epochs,
        callbacks=[ReportCallback(run)],
        default_root_dir=run.dir,
        accelerator=torch.device(run.device).type,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    batches = DataLoader(points(600, 3, 0), run.settings["batch_size"], shuffle=True)
    trainer.fit(model, batches, DataLoader(points(300, 3, 2), 300))
    trainer.test(model, DataLoader(points(300, 3, 1), 300), verbose=False)
