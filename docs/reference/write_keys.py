"""`python docs/reference/write_keys.py` writes keys.md from the comments in conf/."""

import re
from collections.abc import Iterator
from pathlib import Path

PAGE = Path(__file__).with_name("keys.md")
CONF = Path(__file__).parents[2] / "conf"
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

Give any key as `KEY=VALUE`. This page is made from the comments in `conf/`. A group chooses a file there, or one of
your own under `--config-dir`. A default that is blank is `null`.
A task's file gives `task.name` and `task.data`. An optimizer's file gives
`optimizer.name`, `optimizer.method` and `optimizer.space`, and has [further settings](../optimizers.md#options).
A suite's file has `suite.name`, `suite.cases` and [more](../nightly.md#your-own-suite).
"""


def rows(file: str, prefix: str) -> Iterator[str]:
    """A key is listed if its line has a comment. A prefix without a dot keeps to that part of the file."""
    section = ""
    for line in (CONF / f"{file}.yaml").read_text("utf-8").splitlines():
        if found := re.fullmatch(r"(  )?(\w+):(.*?)(?:\s+# (.*))?", line):
            indent, name, default, meaning = found.groups()
            section = section if indent else name
            key = f"{section}.{name}" if indent else name
            if meaning and (prefix.endswith(".") or key.startswith(prefix)):
                default = re.sub(r"\$\{oc.env:(\w+),null\}", r"$\1", default.strip())
                shown = f"`{default}`" if default and default != "null" else ""
                yield f"| `{prefix * prefix.endswith('.')}{key}` | {shown} | {meaning.replace('|', '/')} |"


def page() -> str:
    parts = [OPENING, "| group | files |\n|---|---|"]
    parts += [
        f"| `{name}` | {', '.join(sorted(path.stem for path in (CONF / name).glob('*.yaml')))} |" for name in GROUPS
    ]
    for title, files in SECTIONS.items():
        parts.append(f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|")
        parts += [row for file, prefix in files.items() for row in rows(file, prefix)]
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
