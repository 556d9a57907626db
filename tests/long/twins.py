"""Compare optimizers with their twins, and count how often a winner is named.

python -m tests.long.twins [SEEDS] [MODE]

Without MODE, SGD and SVRG-2 meet their twins by the whole command. MODE is `auto` for tunings=auto, `tasks` for the
verdict across three tasks, `budgets` for a winner at any of three budgets, or `loop` for a user's loop. Two more modes
need one session and draw no report: `noise` has a loop with noise from run.seed, and `manual_seed` one that calls
torch.manual_seed(42). `formula` predicts the count of `noise` without running anything, and so can take many more
seeds.
"""

import collections
import itertools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from pipeline.analysis.judging import judge
from pipeline.config.comparison import parse_options, study_specs
from pipeline.config.composition import compose, quoted
from pipeline.config.contestants import PYTHON_OPTIMIZERS
from pipeline.workflows.comparing import compare
from pipeline.workflows.planning import plan_comparison
from pipeline.workflows.seeds import seeds_for
from pipeline.workflows.session import Session, parse_session
from tasks.spec import TaskSpec
from tests.support.commands import command
from tests.support.hard_cases import TASKS, THREE_TASKS, against_its_twin
from tests.support.loop_tasks import twins_on_a_loop
from tests.support.seeded_loops import noise_of

LEVEL = 0.05
LOOPS = {"noise": "with_noise", "manual_seed": "with_manual_seed"}
# Four tunings are the fewest that can name a winner. One seed is enough for the runs that the verdict does not use.
SMALL_COMPARISON = ("tunings=4", "search.trials=2", "search.finalists=0", "seeds=1", "workers=1")
THREE_BUDGETS = ("task=synthetic", "task.rows=2000", "task.loss=logistic", "search.trials=8", "budgets=[3,6,12]")


def names_a_winner(case):
    optimizer, task, seed, mode = case
    with tempfile.TemporaryDirectory() as folder:
        words = f"seed={seed}", "workers=1", *(["tunings=auto"] if mode == "auto" else [])
        if mode == "loop":
            verdict = command("compare", *twins_on_a_loop(Path(folder), *words), cwd=folder).result["verdict"]
        elif mode == "budgets":
            winners = against_its_twin(Path(folder), optimizer, *THREE_BUDGETS, *words)["winners"]
            assert len(winners) == 3
            return any(winners.values())
        else:
            verdict = against_its_twin(Path(folder), optimizer, *TASKS.get(task, THREE_TASKS), *words)
    assert (verdict["scope"], verdict.get("learned_nothing", [])) == ("optimizers", [])
    return verdict["best"] is not None


def winners_by_command(seeds, mode):
    """Return for each (optimizer, task, seed) whether the `compare` command names a winner."""
    subjects = ["a"] if mode == "loop" else ["sgd", "svrg2"], [mode] if mode in ("loop", "tasks", "budgets") else TASKS
    cases = list(itertools.product(*subjects, range(seeds), [mode]))
    with ProcessPoolExecutor() as processes:
        return dict(zip((case[:3] for case in cases), processes.map(names_a_winner, cases), strict=True))


def verdicts_in_one_session(loop, overrides, seeds):
    """Yield the verdict on twins that run `loop`, for each root seed, with one worker for all and no report."""
    twins = {name: {"name": name, "space": {"x": {"low": 0.0, "high": 1.0}}} for name in ("a", "twin")}
    with tempfile.TemporaryDirectory() as folder:
        config = compose("compare", [*overrides, f"store={quoted(folder)}", "tracking_uri=null", "storage=null"])
        config["task"]["loop"] = loop
        config |= {"optimizers": list(twins), PYTHON_OPTIMIZERS: twins}
        with Session(parse_session(config), None) as session:
            for seed in range(seeds):
                specs = study_specs(config | {"seed": seed})
                problem = session.load(specs[0].run.task)
                plan = plan_comparison(problem, specs, parse_options(config), with_defaults=False)
                yield judge(compare(session, plan))


def winners_in_one_session(seeds, mode):
    """Return what `winners_by_command` does, for one of `LOOPS`."""
    loop = {"_target_": f"tests.support.seeded_loops.{LOOPS[mode]}"}
    named = {}
    for seed, verdict in enumerate(verdicts_in_one_session(loop, SMALL_COMPARISON, seeds)):
        assert verdict.has_enough_samples
        assert bool(verdict.self_seeded) == (mode == "manual_seed")
        named["a", mode, seed] = verdict.best is not None
    return named


def winners_by_formula(seeds, mode):
    """Return the same for the loop with noise, without running it, from the noise that it would draw.

    With four tunings, the exact test names a winner only if all of one twin's tunings beat all of the other's.
    """
    loop = TaskSpec(name="", model="loop", data="loop", loop="any.loop")

    def tuning_scores(root, name):
        tunings = [root, *seeds_for("tuning", root, 3, loop)]
        return [np.median([noise_of(seed, name) for seed in seeds_for("check", each, 3, loop)]) for each in tunings]

    named = {}
    for root in range(seeds):
        first, twin = tuning_scores(root, "a"), tuning_scores(root, "twin")
        named["a", mode, root] = max(first) < min(twin) or max(twin) < min(first)
    return named


def main(seeds=17, mode=None):
    finders = dict.fromkeys(LOOPS, winners_in_one_session) | {"formula": winners_by_formula}
    find_winners = finders.get(mode, winners_by_command)
    named = find_winners(int(seeds), mode)
    counts = collections.Counter(case[:2] for case, is_named in named.items() if is_named)
    share = counts.total() / len(named)
    print(f"A false winner was named in {counts.total()} of {len(named)} comparisons ({share:.1%}): {dict(counts)}")
    return share > LEVEL


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
