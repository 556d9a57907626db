"""Two scikit-learn models as the contenders. It needs no torch.

python -m pipeline.compare --config-dir examples task=sklearn_loop optimizers=[forest,boosting] protocol=practice
"""

from typing import Any

from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

MODELS = {"forest": RandomForestClassifier, "boosting": GradientBoostingClassifier}


def train(run: Any, trees: int) -> None:
    X, y = load_breast_cancer(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X, y, random_state=0)
    X, X_validation, y, y_validation = train_test_split(X, y, random_state=0)
    model = MODELS[run.optimizer](**run.settings, warm_start=True, random_state=run.seed)
    for count in range(5, trees + 1, 5):
        model.set_params(n_estimators=count).fit(X, y)
        run.report(count, validation_loss=log_loss(y_validation, model.predict_proba(X_validation)))
    run.report(
        trees, test_loss=log_loss(y_test, model.predict_proba(X_test)), test_accuracy=model.score(X_test, y_test)
    )
