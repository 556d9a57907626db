"""The deep tasks and their group of optimizers."""

import numpy as np
import pytest

from pipeline.config.comparison import study_specs
from pipeline.config.composition import compose
from pipeline.config.several_tasks import task_configs
from pipeline.config.specs import parse_run, parse_task
from pipeline.engines.trajectories import run
from pipeline.execution.processes import ProcessPool
from pipeline.search.space import space_for
from tasks.load import load
from tests.support.commands import ROOT, command

pytestmark = pytest.mark.usefixtures("warm_workers")


def specs_of(*words):
    configs = task_configs(compose("compare", words), words)
    return {each["task"]["name"]: {spec.run.optimizer.name: spec for spec in study_specs(each)} for each in configs}


def test_all_get_the_same_batches_trials_and_protocol():
    by_task = specs_of("tasks=deep")
    assert list(by_task) == ["shakespeare", "fashion", "mnist_mlp"]
    for specs in by_task.values():
        runs = [spec.run for spec in specs.values()]
        assert len(runs) == 7
        assert (
            len(
                {
                    (r.optimizer.batch_size, r.steps, r.optimizer.method.warmup, r.optimizer.method.clip_norm)
                    for r in runs
                }
            )
            == 1
        )
        assert {(r.sampling, r.task.l2, r.tuned_curve) for r in runs} == {("shuffle", 0, "validation_loss")}
        assert [name for name, spec in specs.items() if spec.run.optimizer.method.schedule != "cosine"] == [
            "schedule_free"
        ]


def test_what_is_typed_wins_over_the_line_up():
    specs = specs_of("tasks=deep_quick", "optimizers=[momentum,adam]", "steps=7", "optimizer.space.alpha.low=0.5")
    for by_name in specs.values():
        alpha = by_name["momentum"].run.optimizer.space["alpha"]
        assert (list(by_name), by_name["adam"].run.steps, alpha.low, alpha.high) == (["momentum", "adam"], 7, 0.5, 200)


def test_the_splits_of_the_text_follow_each_other_and_share_no_character(data_dir):
    data = load(parse_task(compose("train", ["task=shakespeare"])["task"]), str(data_dir)).data
    text = (data_dir / "tinyshakespeare.txt").read_text()
    symbols, end = np.array(sorted(set(text))), 0
    for split in (data.train, data.validation, data.test):
        read = "".join(symbols[np.append(split.features, split.labels[-1, -1])])
        assert np.array_equal(split.features.ravel()[1:], split.labels.ravel()[:-1])
        start = text.index(read)
        assert end <= start <= end + 32
        end = start + len(read)
    assert start == int(0.9 * len(text))


@pytest.mark.slow
@pytest.mark.parametrize("task", ["shakespeare", "fashion", "mnist_mlp"])
def test_each_baseline_learns_at_its_defaults(data_dir, task):
    problem = None
    for name in ("adamw", "lion", "muon", "soap", "schedule_free"):
        spec = parse_run(compose("train", [f"task={task}", f"optimizer={name}", "steps=100", "points=1"]))
        problem = problem or load(spec.task, str(data_dir))
        params = space_for(problem, spec, specs_of(f"task={task}")[task]["sgd"].search).complete({})
        (trajectory,) = run(problem, spec.job([params]))
        assert trajectory.final() < 0.8 * trajectory.curves["objective"][0], name


@pytest.mark.slow
def test_a_second_idea_costs_its_own_trials_and_replay_needs_no_trust(data_dir, tmp_path, monkeypatch):
    jobs, plain = [], ProcessPool.run
    monkeypatch.setattr(ProcessPool, "run", lambda pool, problem, job: jobs.append(job) or plain(pool, problem, job))
    words = ["tasks=deep_quick", "steps=4", "search.trials=2", "tunings=3", "--config-dir", ROOT / "examples"]
    small = ["task.subset=256", "task.module.width=8"]
    first = command("compare", "optimizers=[muon,adamw]", *small, *words, cwd=tmp_path).result
    jobs.clear()
    done = command("compare", "optimizers=[muon,signum]", *small, *words, cwd=tmp_path)
    assert done.result["overall"]["text"].startswith("On these 3 tasks")
    assert sum(job.optimizer == "muon" for job in jobs) == 3 * 2  # the check of the first tuning on each task
    for task in ("shakespeare", "fashion"):
        run_id = first["tasks"][task]["optimizers"]["muon"]["run_ids"][0]
        assert command("replay", f"run={run_id}", cwd=tmp_path).result["exact"]
