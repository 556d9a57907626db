"""A net whose width and dropout are tuned together with the learning rate. task/dropout_net.yaml has their ranges.

python -m pipeline.tune --config-dir examples task=dropout_net optimizer=adamw optimizer.batch_size=32 protocol=practice
"""

from torch import nn


def net(width: int = 32, dropout: float = 0.0) -> nn.Module:
    return nn.Sequential(nn.Linear(2, width), nn.GELU(), nn.Dropout(dropout), nn.Linear(width, 3))
