"""How a study appears in MLflow: what sets it apart, its selected hyperparameters, and the model trained with them."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pipeline.analysis.metrics import metric_tuned_for, ranking_metric, trial_score
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.config.specs import DEFAULT_PASSES
from pipeline.report import markdown, notes
from pipeline.storage.store import digest, locked
from pipeline.tracking import studies
from pipeline.tracking.dashboard import TrialRanking
from pipeline.tracking.entries import MAX_TAG_LENGTH, flatten, mlflow_name
from pipeline.tracking.schema import OUTCOME
from pipeline.workflows import results
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import detailed_runs
from pipeline.workflows.session import Session

# The config keys that may appear in a study's name begin with one of these.
_SHOWN_PREFIXES = ("task.", "optimizer.", "search.", "cost", "engine", "device", "steps", "points")
# These do not: the name has them already, or they are the same for all studies of a named task or optimizer.
_HIDDEN_KEYS = re.compile(
    r"seed|label|task\.(name|data|model|l2|block_size|command|pattern|.*_target_)|search\.(sampler|points.*|l2.*)|"
    r"optimizer\.(name|space.*|method\.(gradient|step|snapshot|solver|torch_class|torch_factory|sgd_passes))"
)
_COLOUR_SPAN = 4  # the chart's colour scale spans this many times the distance from the best trial to the median


def distinguishing_phrases(definition: Mapping[str, Any], overrides: Iterable[str]) -> list[str]:
    """Return phrases such as "seed=0" that tell a study or run from others of its task and optimizer.

    `definition` is the config without its default values. The phrases give λ, the seed, a hash of any code of the
    user's, and then the remaining keys that are worth showing. A search range is included only if it is among the
    `overrides` that were typed on the command line.
    """
    not_config = ("data", "searched", "runs on", "predictor")
    config = flatten({key: value for key, value in definition.items() if key not in not_config})
    phrases = []
    if config.get("task.model") != "loop":
        l2 = config.get("task.l2", 1e-4)
        phrases.append("λ searched" if l2 is None else f"λ={l2:g}")
    phrases.append(f"seed={config.get('seed', 0)}")
    if code := definition.get("code"):
        phrases.append(f"code {digest(code)[:4]}")
    shown_prefixes = _SHOWN_PREFIXES if config["passes"] == DEFAULT_PASSES else (*_SHOWN_PREFIXES, "passes")
    searched = definition.get("searched", ())
    for key, value in config.items():
        is_only_default = key.removeprefix("optimizer.method.") in searched
        if key.startswith(shown_prefixes) and not is_only_default and not _HIDDEN_KEYS.fullmatch(key):
            phrases.append(f"{key.rpartition('.')[2]}={value}")
    typed_ranges = [override.lstrip("+").partition("space.")[2] for override in overrides if ".space." in override]
    return phrases + typed_ranges


def study_tags(tuning: Tuning, plan: StudyPlan) -> dict[str, str]:
    """Return a finished study's MLflow tags: its outcome in a line, and what `api.load` cannot read off its runs."""
    largest_class_share = plan.problem.data.largest_class_share
    confirmed = results.confirmed_result(tuning, largest_class_share)
    if confirmed and len(json.dumps(confirmed)) > MAX_TAG_LENGTH:  # a loop may report any number of metrics
        kept = plan.spec.search.goal.curves
        confirmed["metrics"] = {name: values for name, values in confirmed["metrics"].items() if name in kept}
    return {
        OUTCOME: notes.study_outcome(tuning, plan.spec.search),
        studies.CONFIRMED: json.dumps(confirmed),
        studies.LARGEST_CLASS_SHARE: json.dumps(largest_class_share),
    }


def present_selection(
    session: Session, plan: StudyPlan, tuning: Tuning, list_best_trial: bool, report: str = ""
) -> Tuning:
    """Train a model with the selected hyperparameters on the study's seed, and feature it on the study's MLflow page.

    MLflow's Models tab lists that model. With `list_best_trial`, it also lists the best trial's model, if a different
    trial was selected. A user's training loop gets no model. The page links to the study's artifact `report`, if one
    is named.

    Returns:
        The tuning with its `model`, or as it is if no trial completed.
    """
    study = tuning.study
    selection = study.selection
    if not (selection and study.best):
        return tuning
    folder = session.study_folder(study.key)
    if plan.model_runs and tuning.recommended:
        (model,) = detailed_runs(session, plan.problem, plan.spec.run, selection.params, [tuning.seed], folder)
        selected_trial = study.trials[selection.number]
        tuning = dataclasses.replace(tuning, model=dataclasses.replace(model, run_id=selected_trial.run_id))
    page = studies.StudyPage(session.recorder, plan.problem, plan.spec, study)
    note = notes.study_description(tuning, plan.spec.search, plan.problem.data.largest_class_share, page.links(report))
    if failed := sum(trial.trajectory.state == "failed" for trial in study.trials):
        note += f"\n\n{studies.failure_count(failed, len(study.trials))}"
    if study.selected_folder:
        note += f"\n\nThe files of the selected trial are in {markdown.escape(study.selected_folder)}"
    with locked(folder):
        if tuning.model and list_best_trial and study.ranking[0] != selection.number:
            page.add_model(study.ranking[0], study.best, "best trial")
        if tuning.model:
            page.add_model(selection.number, tuning.model, "setting to use")
        complete_trials = [study.trials[number] for number in study.ranking]
        page.show(_chart_ranking(plan, complete_trials), plan.space.on_log_scales, note)
    return tuning


def _chart_ranking(plan: StudyPlan, complete_trials: Sequence[RunResult]) -> TrialRanking:
    """Return the metric by which MLflow's chart orders the trials, its direction, and where its colour scale ends."""
    search = plan.spec.search
    scores = [trial_score(trial, search) for trial in complete_trials]
    finite_scores = [value for value in scores if math.isfinite(value)]
    if not finite_scores:  # no trial reached `search.target`, so the chart shows the final values instead
        metric = metric_tuned_for(search)
        worst = metric.sign * max(metric.sign * (metric.read(trial) or 0) for trial in complete_trials)
        return TrialRanking(mlflow_name(metric.name), metric.higher_is_better, worst)

    sign = ranking_metric(search).sign  # makes lower better
    values = np.sort([sign * value for value in finite_scores])
    best = values[0]
    worse = values[values > best]
    # If most trials tie with the best, the median would leave the scale no length, so the runner-up is used.
    typical = max(np.median(values), *worse[:1], best)
    scale_end = float(sign * (best + _COLOUR_SPAN * (typical - best)))
    return TrialRanking(studies.criterion_metric(search), sign < 0, scale_end)
