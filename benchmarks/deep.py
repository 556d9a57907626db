"""The deep suite from an empty store: its time and memory, where the time goes, and how well it has tuned."""

import dataclasses
import json
import re
import statistics
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from benchmarks.harness import Bench, Table
from pipeline.execution.threads import available_cores


def measure(bench: Bench, lineup: str = "deep") -> Table:
    """Its folder is kept, since the report is worth reading."""
    folder = Path(tempfile.mkdtemp(prefix="deep-"))
    words = "-m", "pipeline.compare", f"tasks={lineup}", "out=out"
    used = dataclasses.replace(bench, watches_memory=True).python(folder, *words)
    (folder / "output.txt").write_text(used.output)
    tasks = json.loads((folder / "out/result.json").read_bytes())["tasks"]
    table = pd.read_csv(folder / "out/summary.csv").set_index(["task", "optimizer"])
    steps, edges, tunings = 0.0, Counter[str](), Counter[str]()
    gains: dict[int, list[float]] = {}
    for task, result in tasks.items():
        for name, found in result["optimizers"].items():
            runs = sum(found["trial_count"] + len(each["seeds"]) for each in found["tunings"])
            runs += len(found["seeds"]) + len(found["tuning_buys"]["at_defaults"]) + 1  # the last is its model
            steps += runs * table.seconds[task, name]
            tunings[name] += len(found["tunings"])
            edges.update(f"{name} {edge['param']}" for each in found["tunings"] for edge in each.get("edges", ()))
            after = {
                each["trials"]: [x for x in each["on_own_seeds"] if x] for each in found["tuning_buys"]["best_after"]
            }
            for count, losses in filter(lambda item: item[1], after.items()):
                gains.setdefault(count, []).append(statistics.median(losses) / statistics.median(after[max(after)]) - 1)
    foretold = re.search(r"This will take about (.*?) more", used.output)
    figures = {
        "minutes": f"{used.seconds / 60:.1f}",
        "foretold": foretold[1] if foretold else "",
        "peak MB": f"{used.megabytes:.0f}",
        "share of the cores' time outside the steps": f"{1 - steps / used.seconds / available_cores():.0%}",
        "at the end of a range": ", ".join(f"{key} {n}/{tunings[key.split()[0]]}" for key, n in edges.most_common()),
        "loss above the tuned one, after so many trials": ", ".join(
            f"{count}: {statistics.median(each):.1%}" for count, each in gains.items()
        ),
        "report": str(folder / "out/summary.html"),
    }
    return [{"measure": name, "value": value} for name, value in figures.items()]


def of_the_quick_one(bench: Bench) -> Table:
    return measure(bench, "deep_quick")
