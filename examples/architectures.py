"""Two architectures for the same data. task/architectures.yaml lists them under `vary`, so each is tuned separately.

python -m pipeline.compare --config-dir examples task=architectures optimizer=adam tunings=6
"""

from torch import nn


def wide(width: int, classes: int) -> nn.Module:
    """Return a net with one wide hidden layer."""
    return nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, classes))


def deep(width: int, depth: int, classes: int) -> nn.Module:
    """Return a net with several narrow hidden layers."""
    layers: list[nn.Module] = []
    for inputs in [2] + [width] * (depth - 1):
        layers += [nn.Linear(inputs, width), nn.LayerNorm(width), nn.GELU()]
    return nn.Sequential(*layers, nn.Linear(width, classes))
