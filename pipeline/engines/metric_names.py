"""What is known of a metric from its name alone, and the `Goal` that tells a run which metric it is tuned for."""

import re
from typing import Literal, NamedTuple

Direction = Literal["minimize", "maximize"]
Reduce = Literal["last", "best"]  # the evaluation point at which a run's metrics are read

MAX_NAME_LENGTH = 200
# The built-in engines compute these from a classifier's outputs, on the validation and the test rows, if asked to.
CLASS_METRICS = ("auc", "balanced_accuracy")
MEASURED_ON_REQUEST = (
    "grad_norm_sq",
    *(f"{split}_{name}" for split in ("validation", "test") for name in CLASS_METRICS),
)
# The built-in metrics that are shares of rows. They are shown in percent, and move in jumps.
ACCURACIES = ("validation_accuracy", "test_accuracy", "validation_balanced_accuracy", "test_balanced_accuracy")

# Stored runs use these names for other things.
_RESERVED_NAMES = ("passes", "steps", "gap", "weights", "about", "file", "allow_pickle")
_VALIDATION_PREFIX = re.compile(r"(validation|valid|val|eval)(?=[_/.\- ])", re.IGNORECASE)
_TEST_PREFIX = re.compile(r"test(?=[_/.\- ]|$)", re.IGNORECASE)
_ANY_PREFIX = re.compile(r"\A(validation|valid|val|eval|test|training|train)[_/.\- ]")
_MINIMIZED = ("objective", "grad_norm_sq", "seconds", "loss", "log_loss", "error", "mae", "mse", "rmse", "perplexity")
_MAXIMIZED = ("accuracy", "acc", "balanced_accuracy", "auc", "roc_auc", "f1", "precision", "recall", "r2")


def known_direction(name: str) -> Direction | None:
    """Return the direction of a built-in or well-known metric, such as `val_f1`, or None for any other name."""
    quantity = _ANY_PREFIX.sub("", name.lower())
    if quantity in _MINIMIZED:
        return "minimize"
    return "maximize" if quantity in _MAXIMIZED else None


def is_validation_metric(name: str) -> bool:
    """Return whether the name says that the metric is measured on validation data, as `val_f1` does."""
    return bool(_VALIDATION_PREFIX.match(name))


def is_test_metric(name: str) -> bool:
    """Return whether the name says that the metric is measured on test data."""
    return bool(_TEST_PREFIX.match(name))


def counterpart_on_test(name: str) -> str | None:
    """Return the name of a validation metric on the test data, as `test_f1` for `val_f1`, or None for any other."""
    return _VALIDATION_PREFIX.sub("test", name, count=1) if is_validation_metric(name) else None


def is_valid_name(name: str) -> bool:
    """Return whether a metric may have this name. Slashes may group metrics, but must not spell a path."""
    is_path = any(part in ("", ".", "..") for part in name.split("/"))
    return name.isprintable() and len(name) <= MAX_NAME_LENGTH and not is_path


def curve_name(name: str) -> str:
    """Return the name under which a reported metric is stored, which has a prefix if its own name is reserved."""
    return f"reported_{name}" if name in _RESERVED_NAMES else name


class Goal(NamedTuple):
    """The curve that a run is tuned for."""

    curve: str = "objective"
    direction: Direction = "minimize"
    reduce: Reduce = "last"

    @property
    def sign(self) -> float:
        """The factor that makes lower values of the curve better."""
        return -1.0 if self.direction == "maximize" else 1.0

    @property
    def curves(self) -> tuple[str, ...]:
        """The curve, and its counterpart on the test data if it is a validation metric."""
        counterpart = counterpart_on_test(self.curve)
        return (self.curve, counterpart) if counterpart else (self.curve,)

    def direction_of(self, name: str) -> Direction | None:
        """Return a metric's direction: the goal's for one of `curves`, and otherwise the known one, if any."""
        return self.direction if name in self.curves else known_direction(name)
