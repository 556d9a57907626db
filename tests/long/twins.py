"""Compare SGD and SVRG-2 with their twins, by the whole command, and count how often a winner is named.

python -m tests.long.twins [SEEDS]
python -m tests.long.twins SEEDS loop
"""

import collections
import itertools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.support.commands import command
from tests.support.hard_cases import TASKS, against_its_twin
from tests.support.loop_tasks import twins_on_a_loop


def names_a_winner(case):
    optimizer, task, seed = case
    with tempfile.TemporaryDirectory() as folder:
        words = f"seed={seed}", "workers=1"
        if task == "loop":
            verdict = command("compare", *twins_on_a_loop(Path(folder), *words), cwd=folder).result["verdict"]
        else:
            verdict = against_its_twin(Path(folder), optimizer, *TASKS[task], *words)
    assert (verdict["scope"], verdict["learned_nothing"]) == ("optimizers", [])
    return verdict["best"] is not None


def main(seeds=17, task=None):
    subjects = [("a",), [task]] if task == "loop" else [("sgd", "svrg2"), TASKS]
    cases = list(itertools.product(*subjects, range(int(seeds))))
    with ProcessPoolExecutor() as processes:
        named = list(processes.map(names_a_winner, cases))
    counts = collections.Counter(case[:2] for case, is_named in zip(cases, named, strict=True) if is_named)
    print(f"A winner was named in {sum(named)} of {len(cases)} comparisons: {dict(counts)}")
    return sum(named) > 0.05 * len(cases)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
