"""An ordinary Hydra application, which fits a line and returns its error. It knows nothing of svrg-pipeline.

By itself:  python examples/hydra_app/app.py optim.lr=0.1
Tuned:      python -m pipeline.tune --config-dir examples task=hydra_app optimizer=hydra_keys
"""

import logging
import random

import hydra
from omegaconf import DictConfig

log = logging.getLogger(__name__)


def make_points(count: int, generator: random.Random) -> list[tuple[float, float]]:
    inputs = [generator.gauss(0, 1) for _ in range(count)]
    return [(x, 3 * x + generator.gauss(0, 0.5)) for x in inputs]


@hydra.main(config_path="conf", config_name="config", version_base="1.3")
def main(config: DictConfig) -> float:
    data_generator = random.Random(0)
    train_points, validation_points = make_points(100, data_generator), make_points(100, data_generator)
    random.seed(config.seed)
    slope = 0.0
    for epoch in range(1, config.epochs + 1):
        for _ in range(len(train_points) // config.data.batch_size):
            batch = random.sample(train_points, config.data.batch_size)
            slope -= config.optim.lr * sum((slope * x - y) * x for x, y in batch) / len(batch)
        error = sum((slope * x - y) ** 2 for x, y in validation_points) / len(validation_points)
        log.info("epoch %d: val_mse=%.5f", epoch, error)
    return error


if __name__ == "__main__":
    main()
