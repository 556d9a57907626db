"""How much each searched setting matters, by Optuna's PED-ANOVA."""

from collections.abc import Sequence

import optuna

from pipeline.search.asking import Distributions, Point, study_of_ranks

_LEAST_TRIALS = 16
_MOST_TRIALS = 500


def importances(ranked: Sequence[Point], distributions: Distributions) -> dict[str, float]:
    """From the trials' settings, best first. Empty if there are too few, or nothing to set against each other."""
    if len(ranked) < _LEAST_TRIALS or len(distributions) < 2:
        return {}
    study = study_of_ranks(ranked[:: 1 + len(ranked) // _MOST_TRIALS], distributions)
    evaluator = optuna.importance.PedAnovaImportanceEvaluator()
    found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {name: found.get(name, 0.0) for name in distributions}
