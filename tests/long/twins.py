"""Compare SGD and SVRG-2 with their twins, by the whole command, and count how often a winner is named.

python -m tests.long.twins [SEEDS] [MODE]

MODE is `auto` for tunings=auto, `tasks` for the verdict across three tasks, or `loop` for a user's own loop.
"""

import collections
import itertools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.support.commands import command
from tests.support.hard_cases import TASKS, THREE_TASKS, against_its_twin
from tests.support.loop_tasks import twins_on_a_loop


def names_a_winner(case):
    optimizer, task, seed, mode = case
    with tempfile.TemporaryDirectory() as folder:
        words = f"seed={seed}", "workers=1", *(["tunings=auto"] if mode == "auto" else [])
        if mode == "loop":
            verdict = command("compare", *twins_on_a_loop(Path(folder), *words), cwd=folder).result["verdict"]
        else:
            verdict = against_its_twin(Path(folder), optimizer, *TASKS.get(task, THREE_TASKS), *words)
    assert (verdict["scope"], verdict.get("learned_nothing", [])) == ("optimizers", [])
    return verdict["best"] is not None


def main(seeds=17, mode=None):
    subjects = ["a"] if mode == "loop" else ["sgd", "svrg2"], [mode] if mode in ("loop", "tasks") else TASKS
    cases = list(itertools.product(*subjects, range(int(seeds)), [mode]))
    with ProcessPoolExecutor() as processes:
        named = list(processes.map(names_a_winner, cases))
    counts = collections.Counter(case[:2] for case, is_named in zip(cases, named, strict=True) if is_named)
    print(f"A winner was named in {sum(named)} of {len(cases)} comparisons: {dict(counts)}")
    return sum(named) > 0.05 * len(cases)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
