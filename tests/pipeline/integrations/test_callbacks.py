"""Lightning and transformers' Trainer as loops: the examples, what is reported, and what stops the trainers."""

import importlib
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader

from pipeline.integrations.logged_metrics import reportable
from tasks.errors import InputError
from tests.support.commands import ROOT, command
from tests.support.loop_runs import trajectory_of

COMMONEST = ["sgd", "momentum", "adam", "adamw", "lion", "muon", "soap", "schedule_free"]
ROWS = torch.linspace(-1, 1, 36).view(12, 3).cos()
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::pytorch_lightning", "ignore:.*pin_memory")


def test_usual_names_are_reported_under_ours_too_and_other_things_are_left_out():
    logged = {"val/loss": torch.tensor(2.0), "val_acc": 0.5, "test_acc": 97, "top@5": 1, "text": "7", "all": ROWS}
    ours = {"validation_loss": 2, "validation_accuracy": 0.5}
    assert reportable(logged) == ours | {"val/loss": 2, "val_acc": 0.5, "test_acc": 97, "top@5": 1}
    assert reportable({"train_loss": 1, "objective": 3})["objective"] == 3


@pytest.mark.parametrize("library", ["lightning", "transformers"])
def test_a_missing_library_is_named(library, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.delitem(sys.modules, f"pipeline.integrations.{library}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=f"pip install '?{library}"):
        importlib.import_module(f"pipeline.integrations.{library}")


def net():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))


def by_hand(run):
    """Train for four epochs of three batches, as the two frameworks are asked to below."""
    model = net()
    optimizer = run.make_optimizer(model, steps=12)
    for epoch in range(1, 5):
        optimizer.train()
        losses = []
        for batch in ROWS.split(4):
            optimizer.zero_grad()
            losses.append(mse_loss(model(batch), batch))
            losses[-1].backward()
            optimizer.step()
        optimizer.eval()
        run.report(3 * epoch, objective=torch.stack(losses).mean(), rate=optimizer.param_groups[0]["lr"])
        if epoch % 2 == 0:
            run.report(3 * epoch, validation_loss=mse_loss(model(ROWS), ROWS))
    run.report(12, test_loss=mse_loss(model(-ROWS), -ROWS))


def with_lightning(run, seen=None, package="lightning.pytorch", scheduler=None):
    lightning = pytest.importorskip(package)
    from pipeline.integrations.lightning import ReportCallback

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = net()

        def configure_optimizers(self):
            optimizer = run.make_optimizer(self, steps=12)
            return ([optimizer], [scheduler(optimizer)]) if scheduler else optimizer

        def training_step(self, batch):
            if seen is not None:
                seen.append(batch)
            loss = mse_loss(self.net(batch), batch)
            self.log("train/loss", loss, on_step=True, on_epoch=True)
            return loss

        def on_train_epoch_end(self):
            self.log("rate", self.optimizers().param_groups[0]["lr"])

        def validation_step(self, batch):
            self.log("val_loss", mse_loss(self.net(batch), batch))

        def test_step(self, batch):
            self.log("test_loss", mse_loss(self.net(batch), batch))

    model = Module()
    trainer = lightning.Trainer(
        max_epochs=4, check_val_every_n_epoch=2, accelerator="cpu", callbacks=[ReportCallback(run)], **QUIET
    )
    trainer.fit(model, DataLoader(ROWS, 4), DataLoader(ROWS, 12))
    trainer.test(model, DataLoader(-ROWS, 12), verbose=False)


def with_trainer(run, seen=None, **changes):
    transformers = pytest.importorskip("transformers")
    from pipeline.integrations.transformers import ReportCallback

    class Module(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.net = net()

        def forward(self, labels):
            if seen is not None and self.training:
                seen.append(labels)
            return {"loss": mse_loss(self.net(labels), labels)}

    class InOrder(transformers.Trainer):
        def get_train_dataloader(self):
            return self.accelerator.prepare(DataLoader(self.train_dataset, 4))

    arguments = {"lr_scheduler_type": "constant", "logging_steps": 3, "eval_strategy": "steps", "eval_steps": 6}
    arguments |= {"seed": run.seed, "max_steps": 12, "max_grad_norm": 0, "per_device_eval_batch_size": 12} | changes
    model = Module()
    items = [{"labels": row} for row in ROWS]
    trainer = InOrder(
        model,
        transformers.TrainingArguments(str(run.dir), use_cpu=True, save_strategy="no", disable_tqdm=True, **arguments),
        train_dataset=items,
        eval_dataset=items,
        optimizers=(run.make_optimizer(model, steps=12), None),
        callbacks=[ReportCallback(run)],
    )
    trainer.train()
    trainer.predict([{"labels": -row} for row in ROWS])


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMONEST)
@pytest.mark.parametrize(("loop", "rate"), [(with_lightning, "rate"), (with_trainer, "learning_rate")])
def test_a_framework_reports_the_curves_of_the_same_loop_written_by_hand(loop, rate, name):
    words = [f"optimizer={name}", "optimizer.alpha=0.05", "optimizer.warmup=0.3", "optimizer.clip_norm=0.4"]
    theirs, ours = (trajectory_of(each, *words).curves for each in (loop, by_hand))
    for metric in ("steps", "objective", "validation_loss", "test_loss"):
        assert_allclose(theirs[metric], ours[metric], rtol=1e-4, err_msg=metric)
    assert_allclose(theirs[rate], ours["rate"], rtol=1e-6)
    assert not [metric for metric in theirs if "runtime" in metric or "per_second" in metric]


@pytest.mark.slow
@pytest.mark.parametrize("loop", [with_lightning, with_trainer])
def test_pruning_stops_the_trainer(loop):
    seen = []
    trajectory = trajectory_of(lambda run: loop(run, seen), "optimizer=adamw", pruning_thresholds=({1: -1.0},))
    assert (trajectory.state, len(seen)) == ("pruned", 6)


@pytest.mark.slow
@pytest.mark.parametrize("loop", [with_lightning, lambda run: with_trainer(run, eval_strategy="no")])
def test_a_diverged_run_is_not_reported_as_a_good_one(loop):
    assert trajectory_of(loop, "optimizer.alpha=1e30").state == "diverged"


@pytest.mark.slow
def test_a_frameworks_scheduler_is_named():
    with pytest.raises(InputError, match="The scheduler CosineAnnealingLR sets"):
        scheduler = lambda optimizer: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 4)  # noqa: E731
        trajectory_of(lambda run: with_lightning(run, scheduler=scheduler), "optimizer=adamw")
    with pytest.raises(InputError, match=r"LambdaLR \(transformers' linear_schedule.*lr_scheduler_type=\"constant\""):
        trajectory_of(lambda run: with_trainer(run, lr_scheduler_type="linear"), "optimizer=muon")


@pytest.mark.slow
def test_trainer_with_its_default_logging_and_seed_has_an_objective_and_is_told_of_the_seed():
    with pytest.warns(UserWarning, match="seed=run.seed"):
        trajectory = trajectory_of(lambda run: with_trainer(run, logging_steps=500, seed=42), "optimizer=adamw")
    assert trajectory.final() == pytest.approx(np.mean(trajectory_of(by_hand, "optimizer=adamw").curves["objective"]))


@pytest.mark.slow
def test_lightning_under_its_other_name_takes_the_callback_too():
    curves = [
        trajectory_of(lambda run, package=package: with_lightning(run, package=package), "optimizer=adamw").curves
        for package in ("lightning.pytorch", "pytorch_lightning")
    ]
    assert_array_equal(curves[0]["validation_loss"], curves[1]["validation_loss"])


@pytest.mark.slow
@pytest.mark.parametrize(("task", "library"), [("lightning_loop", "lightning"), ("trainer_loop", "transformers")])
def test_an_example_compares_optimizers(task, library, tmp_path):
    if not importlib.util.find_spec(library):
        pytest.skip(f"needs {library}")
    words = [f"task={task}", "optimizers=[adamw,muon,schedule_free]", "protocol=practice", "optimizer.batch_size=64"]
    words += ["optimizer.alpha=0.03", "optimizer.weight_decay=0.01", "seeds=2", "workers=1"]
    done = command("compare", *words, "--config-dir", ROOT / "examples", cwd=tmp_path)
    chance = np.log(3 if task == "lightning_loop" else 16)
    for optimizer in done.result["optimizers"].values():
        assert len(set(optimizer["test_losses"])) == 2
        assert max(optimizer["test_losses"]) < 0.9 * chance
    assert "Warning" not in done.stderr
