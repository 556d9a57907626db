"""The generator of keys.md, from the comments in conf/. Run it as `python docs/reference/write_keys.py`."""

import re
from collections.abc import Iterator
from pathlib import Path

PAGE = Path(__file__).with_name("keys.md")
CONF = Path(__file__).parents[2] / "conf"
# For each heading, its files in conf/. A prefix that ends in a dot is put before each key of the file. Any other
# prefix selects the keys that begin with it.
SECTIONS = {
    "All commands": {"common/store": ""},
    "Commands that compute": {"common/session": "", "executor/threads": "executor.", "executor/dask": "executor."},
    "A run, in `train`, `tune` and `compare`": {
        "common/run": "",
        "protocol/paper": "protocol",
        "protocol/practice": "protocol",
    },
    "The task": {"task_defaults/data": "task.", "task_defaults/net": "task."},
    "The optimizer": {"common/optimizer": ""},
    "The search, in `tune` and `compare`": {"search/tpe": "search.", "common/search": "", "search/grid": "search."},
    "`tune`": {"tune": ""},
    "`compare`": {"compare": "", "common/task_lineups": ""},
    "`history`": {"history": ""},
    "`ui`": {"ui": ""},
    "`replay`": {"replay": ""},
    "`nightly`": {"nightly": ""},
    "`paper`": {"paper": "", "preset/full": ""},
}
# For each heading, the text between it and its table.
INTRODUCTIONS = {
    "All commands": "These keys say where [results and records](results.md) are kept.",
    "Commands that compute": (
        "These keys apply to `train`, `tune`, `compare`, `nightly` and `paper`. They say where files go, whether\n"
        "[stored results are reused](../reuse.md), and [where the work runs](../teams.md)."
    ),
    "A run, in `train`, `tune` and `compare`": (
        "These keys set the model, the budget and the measurements of each training run. A *protocol* is a set of\n"
        "defaults for them. See [How a run is trained and measured](../training.md)."
    ),
    "The task": (
        "A *task* is a data set with a model and a loss. These keys say [how its data is read](../data.md), and\n"
        "describe [a neural net](../nets.md) or [your own training loop](../loops.md)."
    ),
    "The optimizer": (
        "These keys set [an optimizer's hyperparameters and options](../optimizers.md#options). A hyperparameter\n"
        "that you set is fixed at that value, and is not searched."
    ),
    "The search, in `tune` and `compare`": (
        "These keys control [the search for hyperparameters](../tuning.md), which is an Optuna study.\n"
        "[Spending less](../spending.md) explains time limits, warm starts and pruning."
    ),
    "`tune`": "`tune` searches one optimizer's hyperparameters, and writes [a report](../study-report.md).",
    "`compare`": "`compare` tunes several optimizers, and tests which is best. See [Comparing](../comparing.md).",
    "`history`": "`history` [lists the results in a store](../dashboard.md#finding-past-results).",
    "`ui`": "`ui` serves [the MLflow dashboard](../dashboard.md#the-mlflow-dashboard) for a store.",
    "`replay`": "`replay` [repeats a recorded run](../dashboard.md#reproducing-a-run), and checks its curves.",
    "`nightly`": (
        "`nightly` tunes a *suite* of tasks and optimizers, and checks that nothing has become worse or slower.\n"
        "See [Nightly regression sweeps](../nightly.md)."
    ),
    "`paper`": (
        "`paper` repeats the four experiments of [the SVRG paper](../paper.md), and tests its claims. The defaults\n"
        "below are those of `preset=full`. `preset=quick` makes every experiment small."
    ),
}
GROUPS = ("task", "optimizer", "protocol", "search", "executor", "suite", "preset")
OPENING = """# Config keys

Set any key on the command line as `KEY=VALUE`. A blank default is `null`, unless the key holds further keys. To see a
command's keys with their current values, add `--cfg job`. This page is generated from the comments in `conf/`.

The tables use these terms. [The glossary](glossary.md) has more.

- The *objective* is the mean training loss plus an L2 penalty of weight λ.
- A *pass* is as many per-row gradients as there are training rows. A *full gradient*, on all rows, costs one pass.
- A *tuning* is one search for an optimizer's hyperparameters, which ends by selecting one set of them.
- A *fresh seed* is a seed that had no part in that selection.
- The *store* is the folder in which all results are recorded.

A config group selects a file: `task=web` reads `conf/task/web.yaml`, or your `task/web.yaml` under `--config-dir`.
A task's file sets `task.name` and `task.data`. An optimizer's file sets `optimizer.name`, `optimizer.method` and
`optimizer.space`, and may set [other hyperparameters](../optimizers.md#options).
A suite's file sets `suite.name`, `suite.cases` and [more](../nightly.md#your-own-suite).
"""
# A key at the top level or one level down, with its default and its comment.
KEY_LINE = re.compile(r"(  )?(\w+):(.*?)(?:\s+# (.*))?")


def rows(file: str, prefix: str) -> Iterator[str]:
    """Yield a table row for each key of a file in conf/ that has a comment on its line. SECTIONS explains `prefix`."""
    section = ""
    for line in (CONF / f"{file}.yaml").read_text("utf-8").splitlines():
        match = KEY_LINE.fullmatch(line)
        if not match:
            continue
        indent, name, default, meaning = match.groups()
        if not indent:
            section = name
        key = f"{section}.{name}" if indent else name
        if prefix.endswith("."):
            key = prefix + key
        if meaning and key.startswith(prefix):
            yield f"| `{key}` | {format_default(default)} | {meaning.replace('|', '/')} |"


def format_default(default: str) -> str:
    """Return a YAML value as a table cell: blank for null, and $NAME for an environment variable."""
    default = re.sub(r"\$\{oc.env:(\w+),null\}", r"$\1", default.strip())
    return "" if default in ("", "null") else f"`{default}`"


def page() -> str:
    """Return the text of keys.md."""
    parts = [OPENING, "| group | files |\n|---|---|"]
    for group in GROUPS:
        choices = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
        parts.append(f"| `{group}` | {', '.join(choices)} |")
    for title, files in SECTIONS.items():
        parts.append(f"\n## {title}\n\n{INTRODUCTIONS[title]}\n\n| key | default | meaning |\n|---|---|---|")
        for file, prefix in files.items():
            parts += rows(file, prefix)
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
