"""Showing a study's answer in MLflow: what sets it apart, its setting to use, and that setting's model."""

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.analysis.criteria import score
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.config.specs import USUAL_PASSES
from pipeline.engines.jobs import sign_of
from pipeline.report import notes
from pipeline.storage.store import digest, locked
from pipeline.tracking import studies
from pipeline.tracking.dashboard import Ranking
from pipeline.tracking.entries import flatten
from pipeline.tracking.schema import OUTCOME
from pipeline.workflows import results
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.saved_runs import detailed_runs
from pipeline.workflows.session import Session

# What a name has already, or is the same for all studies of a named task or optimizer.
_UNTOLD = re.compile(
    r"seed|label|task\.(name|data|model|l2|block_size|.*_target_)|search\.(sampler|points.*|l2.*)|"
    r"optimizer\.(name|space.*|method\.(gradient|step|snapshot|solver|torch_class|torch_factory|sgd_passes))"
)
_TOLD = ("task.", "optimizer.", "search.", "cost", "engine", "device", "steps", "points")
_COLOUR_SPAN = 4  # times the way from the best trial to the median


def distinctions(config: dict[str, object], overrides: Iterable[str]) -> list[str]:
    """λ and the seed, and then whatever is not as usual. A range is told only if it was typed."""
    flat = flatten({key: config[key] for key in config if key not in ("data", "searched", "runs on", "predictor")})
    l2 = flat.get("task.l2", 1e-4)
    words = ["λ searched" if l2 is None else f"λ={l2:g}", f"seed={flat.get('seed', 0)}"]
    words = words[1:] if flat.get("task.model") == "loop" else words
    if code := config.get("code"):
        words.append(f"code {digest(code)[:4]}")
    told = _TOLD if flat["passes"] == USUAL_PASSES else (*_TOLD, "passes")
    for key, value in flat.items():
        if key.startswith(told) and not _UNTOLD.fullmatch(key):
            words.append(f"{key.rpartition('.')[2]}={value}")
    return words + [typed.lstrip("+").partition("space.")[2] for typed in overrides if ".space." in typed]


def study_tags(tuning: Tuning, plan: StudyPlan) -> dict[str, str]:
    """Its outcome in a line, and what `api.load` cannot read off its runs."""
    largest_class_share = plan.problem.data.largest_class_share
    return {
        OUTCOME: notes.study_outcome(tuning, plan.spec.search),
        studies.CONFIRMED: json.dumps(results.of_choice(tuning, largest_class_share)),
        studies.SHARE: json.dumps(largest_class_share),
    }


def present(session: Session, plan: StudyPlan, tuning: Tuning, with_best: bool) -> Tuning:
    """Give the setting to use a model, on the study's own seed, and put it first. The Models tab lists it."""
    study = tuning.study
    choice = tuning.study.selection
    if not (choice and study.best):
        return tuning
    folder = session.study_folder(study.key)
    trial = study.trials[choice.number]
    if plan.model_runs:
        (model,) = detailed_runs(session, plan.problem, plan.spec.run, choice.params, [tuning.seed], folder)
        tuning = dataclasses.replace(tuning, model=dataclasses.replace(model, run_id=trial.run_id))
    page = studies.StudyPage(session.recorder, plan.problem, plan.spec, study)
    note = notes.of_study(tuning, plan.spec.search, plan.problem.data.largest_class_share, page.links())
    with locked(folder):
        if tuning.model and with_best and study.ranking[0] != choice.number:
            page.add_model(study.ranking[0], study.best, "best trial")
        if tuning.model:
            page.add_model(choice.number, tuning.model, "setting to use")
        page.show(_ranking(plan, [study.trials[number] for number in study.ranking]), plan.space.on_log_scales, note)
    return tuning


def _ranking(plan: StudyPlan, complete: Sequence[RunResult]) -> Ranking:
    search = plan.spec.search
    sign = -1.0 if search.uses_accuracy else 1
    values = np.sort([sign * value for trial in complete if math.isfinite(value := score(trial, search))])
    if not len(values):  # none reached the target
        curve = search.tuned_curve
        sign = sign_of(search.tuned_curve)
        return Ranking(curve, sign < 0, sign * max(sign * (trial.trajectory.final(curve) or 0) for trial in complete))
    worse = values[values > values[0]]
    middle = max(np.median(values), *worse[:1], values[0])
    return Ranking(studies.metric_of(search), sign < 0, float(sign * (values[0] + _COLOUR_SPAN * (middle - values[0]))))
