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
    "`compare`": {"compare": "", "common/task_lineups": ""},
    "`history`": {"history": ""},
    "`ui`": {"ui": ""},
    "`replay`": {"replay": ""},
    "`nightly`": {"nightly": ""},
    "`paper`": {"paper": "", "preset/full": ""},
}
GROUPS = ("task", "optimizer", "protocol", "search", "executor", "suite", "preset")
OPENING = """# Config keys

Set any key on the command line as `KEY=VALUE`. A blank default is `null`. To see a command's keys with their current
values, add `--cfg job`. This page is generated from the comments in `conf/`.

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
        parts.append(f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|")
        for file, prefix in files.items():
            parts += rows(file, prefix)
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
