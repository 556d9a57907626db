"""The losses φ(t) of the linear objective, where t is the label times the score."""

import math

# With this slope, the sigmoid loss 1/(1 + exp(c·t)) has a smoothness of exactly 1.
SIGMOID_SLOPE = math.sqrt(6 * math.sqrt(3))


def smoothness(loss: str, smoothing: float) -> float:
    """The largest |φ″|."""
    return {"sigmoid": 1.0, "logistic": 0.25, "squared": 1.0, "hinge": 1 / smoothing}[loss]
