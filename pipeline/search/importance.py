"""How much each searched setting matters, by Optuna's PED-ANOVA."""

from collections.abc import Sequence

import optuna

from pipeline.analysis.outcomes import Run
from pipeline.search.asking import study_of_ranks
from pipeline.search.proposals import distributions
from pipeline.search.space import Space

_LEAST_TRIALS, _MOST_TRIALS = 16, 500


def importances(ranked: Sequence[Run], space: Space) -> dict[str, float]:
    """From trials in their order, best first. Empty if there are too few, or nothing to set against each other."""
    if len(ranked) < _LEAST_TRIALS or len(space.axes) < 2:
        return {}
    study = study_of_ranks([trial.params for trial in ranked[:: 1 + len(ranked) // _MOST_TRIALS]], distributions(space))
    evaluator = optuna.importance.PedAnovaImportanceEvaluator()
    found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return {axis.name: found.get(axis.name, 0.0) for axis in space.axes}
