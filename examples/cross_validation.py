"""Gradient boosting, tuned for its cross-validated AUC. optimizer/hist_boosting.yaml has a conditional range.

python -m pipeline.tune --config-dir examples task=cross_validation optimizer=hist_boosting \
    search.metric=cv_auc search.direction=maximize
"""

from typing import Any

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score


def train(run: Any, folds: int) -> None:
    X, y = load_breast_cancer(return_X_y=True)
    model = HistGradientBoostingClassifier(**run.settings, random_state=run.seed)
    splits = StratifiedKFold(folds, shuffle=True, random_state=run.seed)
    run.report(1, cv_auc=cross_val_score(model, X, y, cv=splits, scoring="roc_auc").mean())
