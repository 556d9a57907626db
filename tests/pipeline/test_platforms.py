"""What other systems and libraries do, as far as it can be simulated, and slips on the command line."""

import os
import runpy
import signal
import sqlite3
import sys
import time

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from pipeline.engines import clock
from pipeline.engines.trajectories import run
from pipeline.execution.child import Child
from pipeline.tracking import database
from tasks.errors import InputError
from tasks.models.torch_model import TorchModel
from tests.support.commands import command, finish, start
from tests.support.problems import image_problem, job_of, linear_problem


class AsInCudnn(torch.nn.GRU):
    def __init__(self):
        super().__init__(144, 10, batch_first=True)

    def forward(self, images):
        scores = super().forward(images.flatten(2))[0][:, -1]
        if scores.requires_grad and not self.training and torch.backends.cudnn.enabled:
            scores.register_hook(lambda _: pytest.fail("cudnn RNN backward can only be called in training mode"))
        return scores


def test_a_recurrent_net_gives_its_gradient_in_evaluation_mode():
    problem = image_problem(model="custom", module={"_target_": f"{__name__}.AsInCudnn"})
    (trajectory,) = run(problem, job_of("sgd", passes=1, detailed=True))
    assert trajectory.curves["grad_norm_sq"].all()


def test_float64_is_refused_on_mps():
    with pytest.raises(InputError, match="mps has no float64"):
        TorchModel.for_problem(linear_problem(), 0, torch.device("mps"))


def test_windows_gets_a_fine_clock(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert runpy.run_path(clock.__file__)["thread_seconds"] is time.perf_counter


def test_a_childs_stdin_is_not_the_pipe_that_it_waits_on():
    child = Child("pipeline.execution.worker:_serve")
    try:
        assert child.ask(os.fstat, 0).st_rdev == os.stat(os.devnull).st_rdev  # noqa: PTH116
    finally:
        child.kill()


def test_a_store_is_made_without_sqlites_deserialize(tmp_path, monkeypatch):
    class Older(sqlite3.Connection):
        serialize = deserialize = None

    with sqlite3.connect(tmp_path / "empty") as empty:
        empty.execute("CREATE TABLE experiments AS SELECT 'old' AS artifact_location")
    monkeypatch.setattr(sqlite3, "connect", lambda path: Older(path))
    assert b"artifacts/0" in database._adapt_template(tmp_path, (tmp_path / "empty").read_bytes())


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("search.timeout=1e10", "search.timeout"),
        ("per_optimizer.sgd=1", "per_optimizer.sgd holds keys"),
        ("store=", "store= is empty"),
        ("task.name=", "task.name is empty"),
        ("optimizer.space.beta={choices:[]}", "nothing to choose from"),
    ],
)
def test_a_slip_is_named(tmp_path, word, message):
    assert message in command("compare", word, cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_closed_stdout_and_an_early_interrupt_print_no_traceback(tmp_path):
    assert not finish(start("history", cwd=tmp_path, preexec_fn=lambda: os.close(1)), tmp_path, None).stderr.count(
        "Traceback"
    )
    process = start("train", cwd=tmp_path, flags=["-X", "importtime"])
    next(line for line in process.stderr if "pipeline.storage" in line)
    process.send_signal(signal.SIGINT)
    done = finish(process, tmp_path, None)
    assert (done.code in (130, -signal.SIGINT), "Traceback" in done.stderr) == (True, False)


@pytest.mark.slow
def test_a_logged_classifier_gives_probabilities_and_takes_an_array(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    table.assign(pay=np.where(table.a > 0, ">50K", "<=50K")).to_csv(tmp_path / "t.csv", index=False)
    command(
        "train", "task=file", "task.train=t.csv", "task.loss=logistic", "task.class_weight={'>50K':3}", cwd=tmp_path
    )
    model = mlflow.pyfunc.load_model(str(next(tmp_path.glob("mlruns/artifacts/**/model"))))
    labels, scores, chances = (model.predict(table, {"output": each}) for each in ("labels", "scores", "probabilities"))
    assert labels.tolist() == model.predict(table.to_numpy()).tolist() == np.where(scores > 0, ">50K", "<=50K").tolist()
    assert chances == pytest.approx(np.column_stack([expit(-scores), expit(scores)]))
    with pytest.raises(ValueError, match="labels, scores or probabilities"):
        model.predict(table, {"output": "odds"})
