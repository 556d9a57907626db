"""The contents of result.json. Fields are only ever added."""

import dataclasses
from typing import Any

from pipeline.analysis.outcomes import Comparison, Contender, Run, Study
from pipeline.storage.store import FORMAT
from tasks.problem import Problem

Json = dict[str, Any]


def header(problem: Problem) -> Json:
    return {
        "format": FORMAT,
        "task": problem.spec.name,
        "data": problem.data.source,
        "notes": problem.data.notes,
    }


def of_run(run: Run) -> Json:
    trajectory = run.trajectory
    finals = {name: trajectory.final(name) for name in ("objective", "test_accuracy", "grad_norm_sq", "seconds")}
    about = {"run_id": run.run_id, "state": trajectory.state, "params": run.params, "seed": run.seed}
    return about | finals | {"validation_accuracy": trajectory.validation_accuracy}


def of_study(study: Study) -> Json:
    fields = ("state", "params", "objective", "validation_accuracy", "run_id")
    trials = [{"number": n} | {key: run[key] for key in fields} for n, run in enumerate(map(of_run, study.trials))]
    return {
        "optimizer": study.optimizer,
        "study": study.key,
        "study_run_id": study.run_id,
        "best": of_run(study.best) | {"number": study.ranking[0]} if study.best else None,
        "edges": [dataclasses.asdict(edge) for edge in study.edges],
        "trials": trials,
    }


def of_comparison(comparison: Comparison) -> Json:
    return {
        "format": FORMAT,
        "task": comparison.task,
        "data": comparison.source,
        "notes": comparison.notes,
        "run_id": comparison.run_id,
        "optimizers": {name: _of_contender(contender) for name, contender in comparison.contenders.items()},
    }


def _of_contender(contender: Contender) -> Json:
    study, reruns = contender.study, contender.reruns
    return {
        "params": study.best.params if study.best else None,
        "seeds": [run.seed for run in reruns],
        "objectives": [run.trajectory.final() for run in reruns],
        "test_accuracies": [run.trajectory.final("test_accuracy") for run in reruns],
        "run_ids": [run.run_id for run in reruns],
        "study": study.key,
        "study_run_id": study.run_id,
        "trial_count": len(study.trials),
        "edges": [dataclasses.asdict(edge) for edge in study.edges],
    }
