"""Loops whose results depend on what no key can see. They read `state.json` in the working folder."""

import json
from pathlib import Path

import numpy as np

from tests.support.commands import command
from tests.support.loop_tasks import RATE, loop_words
from tests.support.simulated_checks import Noise


def steered(run):
    """Report a loss, or the accuracy of this optimizer. A `rate` above `fails_above` raises an error."""
    state = json.loads(Path("state.json").read_text())
    with Path("calls").open("a") as calls:
        calls.write("x")
    rate = run.settings["rate"]
    if rate > state.get("fails_above", 1):
        raise RuntimeError("the disk is away")
    for step in (1, 2, 3):
        if "accuracy" in state:
            accuracy = state["accuracy"][run.optimizer] - rate / 100 / step - run.seed % 7 / 1000
            run.report(step, validation_accuracy=accuracy, test_accuracy=accuracy)
        else:
            run.report(step, objective=state.get("level", 1) + rate / step)


def noisy(run):
    """Report a curve with noise that no seed decides."""
    state = json.loads(Path("state.json").read_text())
    noise = Noise(*state["noise"])
    values = noise.curve(np.random.default_rng(), state["factor"] * (1 - run.settings["rate"] / 10))
    for step, value in enumerate(values, 1):
        run.report(step, **{noise.metric: value})


def run_command(folder, state, *words, name="tune", loop="steered", expect=0):
    """Write the state, and run a small command on one of these loops, with the optimizers a and b."""
    config = loop_words(folder, {"a": RATE, "b": RATE}, _target_=f"{__name__}.{loop}")
    (folder / "state.json").write_text(json.dumps(state))
    optimizers = {"compare": ["optimizers=[a,b]", "seeds=2"]}.get(name, ["optimizer=a"])
    trials = [] if name == "train" else ["search.trials=4"]
    return command(name, *optimizers, *trials, "workers=1", *words, *config, cwd=folder, expect=expect)


def tune_noisy(folder, noise, factor, *words):
    state = {"noise": noise, "factor": factor}
    return run_command(folder, state, f"search.criterion={noise.metric}", *words, loop="noisy")
