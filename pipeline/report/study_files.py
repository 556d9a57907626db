"""The files beside a study's report: the selected hyperparameters as YAML, and all trials as CSV."""

import contextlib
import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from pipeline.analysis.metrics import MEAN_OBJECTIVE
from pipeline.methods.torch_source import OPTIONS_PREFIX
from pipeline.report.exports import csv_cell
from pipeline.report.study_findings import StudyFindings
from pipeline.storage.addresses import scrub

VERSION = 1  # of both files


class _Dumper(yaml.SafeDumper):
    """A YAML writer that also quotes text such as 1e3, which OmegaConf would read as a number."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None
        with contextlib.suppress(ValueError):
            float(data)
            style = "'"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def write_selected_yaml(params: Mapping[str, Any], path: Path) -> None:
    """Write hyperparameters under their own names, with dotted names nested."""
    own_names = {name.removeprefix(OPTIONS_PREFIX): value for name, value in params.items()}
    text = yaml.dump(_nested(own_names), Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    path.write_text(f"# The selected hyperparameters (format {VERSION})\n{text}", encoding="utf-8")


def _nested(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return {"a": {"b": 1}} for {"a.b": 1}. A name stays dotted from the part on that is a hyperparameter itself."""
    nested: dict[str, Any] = {}
    for name, value in params.items():
        parts = name.split(".")
        section = nested
        depth = 0
        while depth < len(parts) - 1 and ".".join(parts[: depth + 1]) not in params:
            section = section.setdefault(parts[depth], {})
            depth += 1
        section[".".join(parts[depth:])] = value
    return nested


def write_trials_csv(findings: StudyFindings, path: Path) -> None:
    """Write a row for each trial, at full precision: its hyperparameters, then its score and other final metrics.

    A hyperparameter whose name another column has gets the prefix `param_`, and such a metric the prefix `metric_`.
    """
    study = findings.study
    selection = findings.tuning.recommended
    leading = ["trial", "state", "selected"]
    trailing = ["seconds", "run_id", "error", "version"]
    finals = [_final_metrics(findings, number) for number in range(len(study.trials))]
    metrics = list(dict.fromkeys([_score_name(findings), *(name for values in finals for name in values)]))
    params = list(dict.fromkeys(name for trial in study.trials for name in trial.params))
    metric_columns = [f"metric_{name}" if name in (*leading, *trailing) else name for name in metrics]
    param_columns = [f"param_{name}" if name in (*leading, *metrics, *trailing) else name for name in params]

    rows: list[list[Any]] = [[*leading, *param_columns, *metric_columns, *trailing]]
    for number, trial in enumerate(study.trials):
        failure = trial.trajectory.failure
        row: list[Any] = [number, trial.trajectory.state, selection is not None and selection.number == number]
        row += [_param_cell(trial.params, name) for name in params]
        row += [finals[number].get(name) for name in metrics]
        row += [trial.trajectory.wall_seconds, trial.run_id, scrub(failure.cause) if failure else None, VERSION]
        rows.append(row)
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows(map(csv_cell, row) for row in rows)


def _param_cell(params: Mapping[str, Any], name: str) -> Any:
    """Return a hyperparameter's cell, which is empty only if it was inactive."""
    return "null" if name in params and params[name] is None else params.get(name)


def _final_metrics(findings: StudyFindings, number: int) -> dict[str, float]:
    """Return the score of a complete trial, and the last value of each metric that a trial measured."""
    values = findings.study.trials[number].trajectory.last_values()
    if not math.isnan(findings.scores[number]):
        values[_score_name(findings)] = float(findings.scores[number])
    return values


def _score_name(findings: StudyFindings) -> str:
    """Return the score's column. The mean objective does not get its stored name, `auc`, which would mislead."""
    score = findings.score
    return "mean_objective" if score.name == MEAN_OBJECTIVE.name and score.source_curve else score.name
