"""Run the default comparison on several root seeds. No pair may be called both ways, and no median may fail.

python -m tests.long.root_seeds web|adult|odd|high [SEEDS] [KEY=VALUE ...]

odd and high are two ways to halve the digits.
"""

import collections
import sys
import tempfile
from pathlib import Path

from tests.support.commands import in_new_process
from tests.support.hard_cases import digits_in_halves


def main(task, seeds="10", *overrides):
    calls, failures, runs = (collections.Counter() for _ in range(3))
    lost = []
    for seed in range(int(seeds)):
        with tempfile.TemporaryDirectory() as folder:
            words = digits_in_halves(Path(folder), task) if task in ("odd", "high") else [f"task={task}"]
            result = in_new_process("compare", *words, *overrides, f"seed={seed}", cwd=folder).result
        verdict = result["verdict"]
        calls.update((pair["first"], pair["second"]) for pair in verdict["pairs"] if pair["outcome"] == "better")
        lost += [(seed, name) for name in verdict["learned_nothing"]]
        for name, each in result["optimizers"].items():
            failures[name] += each["failures"]
            runs[name] += len(each["seeds"])
            if 2 * each["failures"] >= len(each["seeds"]):
                lost.append((seed, f"the setting of {name}"))
        tunings = sum(len(each["tunings"]) for each in result["optimizers"].values())
        print(f"seed {seed}, {tunings} tunings, {verdict['in_the_running']} undecided: {verdict['text']}", flush=True)
    both_ways = [pair for pair in calls if pair[::-1] in calls]
    print("Clearly better:", ", ".join(f"{a} > {b} {count}×" for (a, b), count in calls.most_common()))
    print("Failed runs of the settings to use:", ", ".join(f"{name} {failures[name]}/{runs[name]}" for name in runs))
    print(f"Called both ways: {both_ways}. Medians that failed: {lost}.")
    return bool(both_ways or lost)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
