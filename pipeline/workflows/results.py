"""The contents of result.json. Fields are only ever added."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from pipeline.analysis.failures import count_failures
from pipeline.analysis.outcomes import Comparison, Contestant, Edge, RunResult, Tuning
from pipeline.analysis.tuning_gains import Gains, gains, tuned_measure
from pipeline.analysis.verdict import strict
from pipeline.config.specs import RunSpec
from pipeline.engines.measuring import sample_size
from pipeline.storage.store import FORMAT
from tasks.problem import Problem

Json = dict[str, Any]
_ON_TEST_ROWS = ("test_accuracy", "test_loss", "test_balanced_accuracy", "test_auc", "test_rmse")
_FINALS = ("objective", *_ON_TEST_ROWS, "grad_norm_sq", "seconds")


def header(problem: Problem, spec: RunSpec) -> Json:
    return {
        "format": FORMAT,
        "task": problem.spec.name,
        "data": problem.data.source,
        "notes": problem.data.notes,
        "largest_class_share": problem.data.largest_class_share,
        "passes": None if spec.task.loop else spec.budget(problem).passes,
        "sampling": spec.sampling,
        "objective_rows": sample_size(problem, spec.job([])),
    }


def of_run(run: RunResult) -> Json:
    trajectory = run.trajectory
    finals = {name: trajectory.at_end(name) for name in _FINALS}
    about = {"run_id": run.run_id, "state": trajectory.state, "params": run.params, "seed": run.seed}
    faults = {"one_class": trajectory.one_class, "error": trajectory.failure and trajectory.failure.text}
    return about | finals | trajectory.validation | faults


def of_tuning(tuning: Tuning, largest_class_share: float | None) -> Json:
    study = tuning.study
    fields = ("state", "params", "objective", "validation_accuracy", "validation_loss", "run_id", "error")
    trials = [{"number": n} | {key: run[key] for key in fields} for n, run in enumerate(map(of_run, study.trials))]
    return {
        "optimizer": study.optimizer,
        "study": study.key,
        "study_run_id": study.run_id,
        "best": of_run(study.best) | {"number": study.ranking[0]} if study.best else None,
        "confirmed": of_choice(tuning, largest_class_share),
        "edges": _of_edges(study.edges),
        "trials": trials,
    }


def of_comparison(comparison: Comparison) -> Json:
    bought = gains(comparison)
    return {
        "format": FORMAT,
        "task": comparison.task,
        "data": comparison.source,
        "notes": comparison.notes,
        "largest_class_share": comparison.largest_class_share,
        "run_id": comparison.run_id,
        "passes": None if comparison.budget.is_own else comparison.budget.passes,
        "objective_rows": comparison.objective_rows,
        "optimizers": {
            name: _of_contestant(contestant, comparison.largest_class_share)
            | {"label": comparison.labels.get(name, name), "tuning_buys": _of_gains(bought.get(name), comparison)}
            for name, contestant in comparison.contestants.items()
        },
    }


def of_choice(tuning: Tuning, largest_class_share: float | None) -> Json | None:
    choice = tuning.study.selection
    if choice is None:
        return None
    about: Json = {"number": choice.number, "params": choice.params, "chosen_on": [tuning.seed, *choice.seeds]}
    about["model_run_id"] = tuning.model and tuning.model.run_id
    return about | _of_fresh_runs(tuning.reruns, largest_class_share) | {"edges": _of_edges(choice.edges)}


def _of_contestant(contestant: Contestant, largest_class_share: float | None) -> Json:
    study = contestant.study
    return {
        "params": contestant.params,
        "model_run_id": contestant.chosen.model and contestant.chosen.model.run_id,
        **_of_fresh_runs(contestant.reruns, largest_class_share),
        "study": study.key,
        "study_run_id": study.run_id,
        "trial_count": len(study.trials),
        "failed_trials": sum(trial.trajectory.state == "failed" for trial in contestant.trials),
        "edges": _of_edges(contestant.edges),
        "importances": contestant.importances,
        "tunings": [
            {"seed": each.seed, "study": each.study.key, "study_run_id": each.study.run_id}
            | (of_choice(each, largest_class_share) or {"params": None} | _of_fresh_runs((), None))
            for each in contestant.tunings
        ],
    }


def _of_gains(found: Gains | None, comparison: Comparison) -> Json | None:
    if found is None:
        return None
    after = [{"trials": count, "on_own_seeds": values.tolist()} for count, values in found.after.items()]
    fresh = {"at_defaults": found.defaults.tolist(), "confirmed": found.confirmed.tolist()}
    return strict({"measure": tuned_measure(comparison).name, "best_after": after, **fresh})


def _of_fresh_runs(runs: Sequence[RunResult], largest_class_share: float | None) -> Json:
    return {
        "seeds": [run.seed for run in runs],
        "objectives": [run.trajectory.at_end() for run in runs],
        "test_accuracies": [run.trajectory.at_end("test_accuracy") for run in runs],
        "test_losses": [run.trajectory.at_end("test_loss") for run in runs],
        "validation_losses": [run.trajectory.validation_loss for run in runs],
        "test_balanced_accuracies": [run.trajectory.at_end("test_balanced_accuracy") for run in runs],
        "test_rmses": [run.trajectory.at_end("test_rmse") for run in runs],
        "run_ids": [run.run_id for run in runs],
        "failures": count_failures(runs, largest_class_share),
    }


def _of_edges(edges: Sequence[Edge]) -> list[Json]:
    return [dataclasses.asdict(edge) for edge in edges]
