"""The contents of the result.json that `train`, `tune` and `compare` write. Fields are only ever added.

The types come first, and then the functions that fill them in. A metric is None if it was not measured, or if the run
stopped because it diverged or failed.
"""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

from pipeline.analysis.deciding import deciding_metric
from pipeline.analysis.metrics import count_unsuccessful, metric_tuned_for
from pipeline.analysis.outcomes import Comparison, Contestant, Edge, RunResult, Tuning
from pipeline.analysis.tuning_gains import Gains, gains_by_optimizer, tuned_metric
from pipeline.analysis.verdict import strict_json
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec, SearchSpec, StudySpec
from pipeline.engines.jobs import RunState
from pipeline.engines.measuring import objective_sample_size
from pipeline.engines.metric_names import Direction, Reduce
from pipeline.report.origins import chosen_index
from pipeline.storage.store import FORMAT
from tasks.problem import Problem

Json = dict[str, Any]


class _TaskFields(TypedDict):
    """The fields that describe the task and the budget, in the result of every command."""

    format: int  # the version of the stored formats
    task: str
    data: str  # where the rows really came from
    notes: Sequence[str]  # on how the data was read
    largest_class_share: float | None  # the test accuracy of always predicting one class
    passes: float | None  # the budget; None for a user's loop
    objective_rows: int | None  # the size of the sample on which the objective was measured, if it was on one


class HeaderJson(_TaskFields):
    """The fields with which the results of `train` and `tune` begin."""

    sampling: str | None  # how rows were drawn, if the optimizer draws any


class RunJson(TypedDict):
    """One training run, with each metric's final value."""

    run_id: str  # in MLflow
    state: RunState
    params: Params
    seed: int
    objective: float | None
    test_accuracy: float | None
    test_loss: float | None
    test_balanced_accuracy: float | None
    test_auc: float | None
    test_rmse: float | None
    grad_norm_sq: float | None
    seconds: float | None
    validation_loss: float | None
    validation_accuracy: float | None
    dir: str | None  # the `run.dir` of a user's loop, if it has used that
    one_class: bool  # whether it predicts the same class for every row
    error: str | None  # the cause and the traceback, if it failed
    metrics: dict[str, float]  # every metric that it has, by name
    best_step: float | None  # with search.reduce=best, the pass or step at which its metrics are read


class BestTrialJson(RunJson):
    """A study's best single trial."""

    number: int


class TrialJson(TypedDict):
    """One trial in the list of a study's trials."""

    number: int
    state: RunState
    params: Params
    objective: float | None
    validation_accuracy: float | None
    validation_loss: float | None
    run_id: str
    error: str | None
    metrics: dict[str, float]


class TunedForJson(TypedDict):
    """The metric that a search was tuned on."""

    metric: str
    direction: Direction
    reduce: Reduce


class EdgeJson(TypedDict):
    """A hyperparameter that lies at an end of its search range."""

    param: str
    side: str  # "low" or "high"
    override: str  # the command-line override that widens the range


class FreshRunsJson(TypedDict):
    """Runs of the same hyperparameters on fresh seeds. Each list has one entry for each seed."""

    seeds: list[int]
    objectives: list[float | None]
    test_accuracies: list[float | None]
    test_losses: list[float | None]
    validation_losses: list[float | None]
    test_balanced_accuracies: list[float | None]
    test_rmses: list[float | None]
    run_ids: list[str]
    failures: int  # how many of the runs diverged, failed or learned nothing
    metrics: dict[str, list[float | None]]  # every metric that any of the runs has, by name


class ConfirmedResult(FreshRunsJson):
    """The hyperparameters that a study selected on further seeds, and their results on fresh seeds."""

    number: int  # of the trial that has them
    params: Params
    chosen_on: list[int]  # the seeds that had a part in selecting them, the study's own first
    model_run_id: str | None  # the MLflow run with a model trained with them, if there is one
    dir: str | None  # the `run.dir` of that trial, if it is a user's loop that has used it
    edges: list[EdgeJson]


class TrainJson(HeaderJson, RunJson):
    """The result.json of `train`."""

    warning: str | None  # if the run learned nothing or its budget was too small
    optimizer: str


class StudyJson(TypedDict):
    """A finished study."""

    optimizer: str
    study: str  # its name in the store
    study_run_id: str
    best: BestTrialJson | None  # None if no trial completed
    confirmed: ConfirmedResult | None  # None if no trial completed, or every fresh run diverged or failed
    edges: list[EdgeJson]  # of the best trial
    trials: list[TrialJson]


class TuneJson(HeaderJson, StudyJson):
    """The result.json of `tune`."""

    warning: str | None  # if nothing is recommended, a loop seeds itself, or a classifier learned too little
    tuned_for: TunedForJson


class TuningJson(FreshRunsJson):
    """One tuning in a comparison: its study, and the fields of `ConfirmedResult` if any trial completed."""

    seed: int
    study: str
    study_run_id: str
    params: Params | None
    number: NotRequired[int]
    chosen_on: NotRequired[list[int]]
    model_run_id: NotRequired[str | None]
    dir: NotRequired[str | None]
    edges: NotRequired[list[EdgeJson]]


class BestAfterJson(TypedDict):
    """The value of the best trial among the first `trials` trials of each tuning."""

    trials: int
    on_own_seeds: list[float | None]  # one for each tuning, on the seed that it was tuned on


class TuningGainsJson(TypedDict):
    """What tuning gained for one optimizer, in values of the metric that it was tuned on."""

    measure: str  # that metric's name
    best_after: list[BestAfterJson]
    at_defaults: list[float | None]  # of the default hyperparameters, on fresh seeds
    confirmed: list[float | None]  # of the selected hyperparameters, on fresh seeds


class ContestantJson(FreshRunsJson):
    """One optimizer in a comparison, with its selected hyperparameters on the fresh seeds that all share."""

    params: Params | None  # None if no trial completed, or if they diverged or failed on every fresh seed
    model_run_id: str | None
    dir: str | None  # as in `ConfirmedResult`
    study: str  # of its first tuning
    study_run_id: str
    trial_count: int  # in each tuning
    failed_trials: int  # in all of its tunings
    edges: list[EdgeJson]
    importances: dict[str, float]  # of the searched hyperparameters
    tunings: list[TuningJson]
    selected_tuning: int | None  # the index in `tunings` of the one that `params` is from
    label: str  # what the report calls it
    tuning_buys: TuningGainsJson | None


class CompareJson(_TaskFields):
    """The result.json of `compare` on one task."""

    run_id: str
    optimizers: dict[str, ContestantJson]
    verdict: Json
    tuned_for: TunedForJson
    judged_direction: Direction | None  # of the verdict's metric


class SummaryJson(TypedDict):
    """The result.json of `compare` on several tasks."""

    format: int
    tasks: dict[str, CompareJson]
    overall: Json  # the verdict over all of them


def train_json(problem: Problem, spec: RunSpec, run: RunResult, warning: str | None) -> TrainJson:
    """Return the contents of the result.json of `train`."""
    return {**_header_json(problem, spec), "warning": warning, "optimizer": spec.optimizer.name, **_run_json(run)}


def tune_json(problem: Problem, spec: StudySpec, tuning: Tuning, warning: str | None) -> TuneJson:
    """Return the contents of the result.json of `tune`."""
    return {
        **_header_json(problem, spec.run),
        "warning": warning,
        "tuned_for": _tuned_for_json(spec.search),
        **_study_json(tuning, problem.data.largest_class_share),
    }


def compare_json(comparison: Comparison, verdict: Json) -> CompareJson:
    """Return the contents of the result.json of `compare` on one task."""
    gains_by_name = gains_by_optimizer(comparison)
    judged_by = deciding_metric(comparison)
    return {
        "format": FORMAT,
        "task": comparison.task,
        "data": comparison.source,
        "notes": comparison.notes,
        "largest_class_share": comparison.largest_class_share,
        "run_id": comparison.run_id,
        "passes": None if comparison.budget.is_reported else comparison.budget.passes,
        "objective_rows": comparison.objective_rows,
        "optimizers": {
            name: _contestant_json(comparison, name, contestant, gains_by_name.get(name))
            for name, contestant in comparison.contestants.items()
        },
        "verdict": verdict,
        "tuned_for": _tuned_for_json(comparison.search),
        "judged_direction": judged_by.direction if judged_by else None,
    }


def confirmed_result(tuning: Tuning, largest_class_share: float | None) -> ConfirmedResult | None:
    """Return a tuning's selected hyperparameters with their results on fresh seeds.

    The result is None if no trial completed, or if those hyperparameters diverged or failed on every fresh seed.
    """
    selection = tuning.recommended
    if selection is None:
        return None
    return {
        "number": selection.number,
        "params": selection.params,
        "chosen_on": [tuning.seed, *selection.seeds],
        "model_run_id": tuning.model.run_id if tuning.model else None,
        "dir": tuning.study.selected_folder,
        **_fresh_runs_json(tuning.reruns, largest_class_share),
        "edges": _edges_json(selection.edges),
    }


def _header_json(problem: Problem, spec: RunSpec) -> HeaderJson:
    """Return the fields on the task and the budget with which the results of `train` and `tune` begin."""
    return {
        "format": FORMAT,
        "task": problem.spec.name,
        "data": problem.data.source,
        "notes": problem.data.notes,
        "largest_class_share": problem.data.largest_class_share,
        "passes": spec.budget(problem).passes if spec.engine_kind.enforces_budget else None,
        "sampling": spec.sampling,
        "objective_rows": objective_sample_size(problem, spec.job([])),
    }


def _tuned_for_json(search: SearchSpec) -> TunedForJson:
    """Return the name and the direction of the metric that a search is about, and where in a run it is read."""
    metric = metric_tuned_for(search)
    return {"metric": metric.name, "direction": metric.direction, "reduce": search.reduce}


def _run_json(run: RunResult) -> RunJson:
    """Return one run's fields in result.json."""
    trajectory = run.trajectory
    best_point = trajectory.best_point
    axis = "steps" if "steps" in trajectory.curves else "passes"
    return {
        "run_id": run.run_id,
        "state": trajectory.state,
        "params": run.params,
        "seed": run.seed,
        "objective": trajectory.last_value("objective"),
        "test_accuracy": trajectory.last_value("test_accuracy"),
        "test_loss": trajectory.last_value("test_loss"),
        "test_balanced_accuracy": trajectory.last_value("test_balanced_accuracy"),
        "test_auc": trajectory.last_value("test_auc"),
        "test_rmse": trajectory.last_value("test_rmse"),
        "grad_norm_sq": trajectory.last_value("grad_norm_sq"),
        "seconds": trajectory.last_value("seconds"),
        "validation_loss": trajectory.validation_loss,
        "validation_accuracy": trajectory.validation_accuracy,
        "dir": run.folder,
        "one_class": trajectory.one_class,
        "error": trajectory.failure.text if trajectory.failure else None,
        "metrics": trajectory.last_values(),
        "best_step": None if best_point is None else float(trajectory.positions(axis)[best_point]),
    }


def _study_json(tuning: Tuning, largest_class_share: float | None) -> StudyJson:
    """Return a study's fields in the result.json of `tune`."""
    study = tuning.study
    best: BestTrialJson | None = None
    if study.best:
        best = {**_run_json(study.best), "number": study.ranking[0]}
    return {
        "optimizer": study.optimizer,
        "study": study.key,
        "study_run_id": study.run_id,
        "best": best,
        "confirmed": confirmed_result(tuning, largest_class_share),
        "edges": _edges_json(study.edges),
        "trials": [_trial_json(number, trial) for number, trial in enumerate(study.trials)],
    }


def _trial_json(number: int, trial: RunResult) -> TrialJson:
    """Return the few fields that are listed for every trial of a study."""
    run = _run_json(trial)
    return {
        "number": number,
        "state": run["state"],
        "params": run["params"],
        "objective": run["objective"],
        "validation_accuracy": run["validation_accuracy"],
        "validation_loss": run["validation_loss"],
        "run_id": run["run_id"],
        "error": run["error"],
        "metrics": run["metrics"],
    }


def _contestant_json(
    comparison: Comparison, name: str, contestant: Contestant, tuning_gains: Gains | None
) -> ContestantJson:
    """Return one optimizer's entry in a comparison's result.json."""
    study = contestant.study
    model = contestant.chosen.model if contestant.recommended else None
    return {
        "params": contestant.params,
        "model_run_id": model.run_id if model else None,
        "dir": contestant.chosen.study.selected_folder,
        **_fresh_runs_json(contestant.reruns, comparison.largest_class_share),
        "study": study.key,
        "study_run_id": study.run_id,
        "trial_count": len(study.trials),
        "failed_trials": sum(trial.trajectory.state == "failed" for trial in contestant.trials),
        "edges": _edges_json(contestant.edges),
        "importances": contestant.importances,
        "tunings": [_tuning_json(tuning, comparison.largest_class_share) for tuning in contestant.tunings],
        "selected_tuning": chosen_index(contestant) if contestant.recommended else None,
        "label": comparison.labels.get(name, name),
        "tuning_buys": None if tuning_gains is None else _tuning_gains_json(tuning_gains, comparison),
    }


def _tuning_json(tuning: Tuning, largest_class_share: float | None) -> TuningJson:
    """Return one tuning's entry in a comparison's result.json. If no trial completed, its lists are empty."""
    study = tuning.study
    confirmed = confirmed_result(tuning, largest_class_share)
    if confirmed is None:
        runs = _fresh_runs_json(tuning.reruns, largest_class_share)
        return {"seed": tuning.seed, "study": study.key, "study_run_id": study.run_id, "params": None, **runs}
    return {"seed": tuning.seed, "study": study.key, "study_run_id": study.run_id, **confirmed}


def _tuning_gains_json(tuning_gains: Gains, comparison: Comparison) -> TuningGainsJson:
    """Return what tuning gained for one optimizer, with None for each value that is not finite."""
    result: TuningGainsJson = {
        "measure": tuned_metric(comparison).name,
        "best_after": [
            {"trials": count, "on_own_seeds": values.tolist()} for count, values in tuning_gains.after.items()
        ],
        "at_defaults": tuning_gains.defaults.tolist(),
        "confirmed": tuning_gains.confirmed.tolist(),
    }
    return strict_json(result)


def _fresh_runs_json(runs: Sequence[RunResult], largest_class_share: float | None) -> FreshRunsJson:
    """Return the final metrics of runs on fresh seeds, as one list for each metric."""
    results = [run.trajectory.last_values() for run in runs]
    names = dict.fromkeys(name for result in results for name in result)
    return {
        "seeds": [run.seed for run in runs],
        "objectives": [run.trajectory.last_value() for run in runs],
        "test_accuracies": [run.trajectory.last_value("test_accuracy") for run in runs],
        "test_losses": [run.trajectory.last_value("test_loss") for run in runs],
        "validation_losses": [run.trajectory.validation_loss for run in runs],
        "test_balanced_accuracies": [run.trajectory.last_value("test_balanced_accuracy") for run in runs],
        "test_rmses": [run.trajectory.last_value("test_rmse") for run in runs],
        "run_ids": [run.run_id for run in runs],
        "failures": count_unsuccessful(runs, largest_class_share),
        "metrics": {name: [result.get(name) for result in results] for name in names},
    }


def _edges_json(edges: Sequence[Edge]) -> list[EdgeJson]:
    """Return the JSON form of the hyperparameters that lie at an end of their search range."""
    return [{"param": edge.param, "side": edge.side, "override": edge.override} for edge in edges]
