"""Config folders for the loops of own_loops.py."""

import json

RATE = {"rate": {"low": 0.01, "high": 1.0, "log": True}}


def loop_words(folder, spaces=None, **arguments):
    """The arguments of a command on `descend`, with an optimizer for each of the spaces."""
    files = {"task/mine": {"name": "mine", "loop": {"_target_": "tests.support.own_loops.descend", **arguments}}}
    files |= {f"optimizer/{name}": {"name": name, "space": each} for name, each in (spaces or {"a": RATE}).items()}
    for name, content in files.items():
        (path := folder / "conf" / f"{name}.yaml").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(content, default=str))
    return ["--config-dir", folder / "conf", "task=mine"]


def twins_on_a_loop(folder, *overrides):
    """The twin's range is shifted a little, and a setting without any effect gives it other trials."""
    twin = {"idle": {"low": 0, "high": 1}, "rate": {"low": 0.01001, "high": 1.001, "log": True}}
    words = loop_words(folder, {"a": RATE | {"idle": twin["idle"]}, "twin": twin})
    return ["optimizers=[a,twin]", "tunings=6", "search.trials=12", *overrides, *words]
