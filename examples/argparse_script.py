"""An ordinary training script: logistic regression on made-up data. It knows nothing of svrg-pipeline.

By itself:  python examples/argparse_script.py --lr 0.1
Tuned:      python -m pipeline.tune --config-dir examples task=script optimizer=momentum_flags search.metric=val_loss
"""

import argparse
import json
import math
import random
from pathlib import Path

Rows = list[tuple[list[float], int]]
TRUE_WEIGHTS = [2.0, -1.0, 0.5, 0.0, -3.0]


def probability(weights: list[float], features: list[float]) -> float:
    score = sum(weight * feature for weight, feature in zip(weights, features, strict=True))
    return 1 / (1 + math.exp(-max(-30, min(30, score))))


def make_rows(count: int, generator: random.Random) -> Rows:
    features = [[generator.gauss(0, 1) for _ in TRUE_WEIGHTS] for _ in range(count)]
    return [(row, int(generator.random() < probability(TRUE_WEIGHTS, row))) for row in features]


def mean_loss(weights: list[float], rows: Rows) -> float:
    return -sum(math.log(abs(1 - label - probability(weights, features))) for features, label in rows) / len(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lr", type=float, default=0.01)
    parser.add_argument("--momentum", type=float, default=0.0)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the trained weights")
    args = parser.parse_args()

    data_generator = random.Random(0)
    train_rows, validation_rows = make_rows(200, data_generator), make_rows(200, data_generator)
    random.seed(args.seed)
    weights = [0.0] * len(TRUE_WEIGHTS)
    velocity = [0.0] * len(TRUE_WEIGHTS)
    for epoch in range(1, args.epochs + 1):
        random.shuffle(train_rows)
        for features, label in train_rows:
            error = probability(weights, features) - label
            for index, feature in enumerate(features):
                velocity[index] = args.momentum * velocity[index] + error * feature
                weights[index] -= args.lr * velocity[index]
        loss, validation_loss = mean_loss(weights, train_rows), mean_loss(weights, validation_rows)
        print(f"Epoch {epoch}/{args.epochs} - loss: {loss:.5f} - val_loss: {validation_loss:.5f}")
    if args.out:
        (args.out / "weights.json").write_text(json.dumps(weights))


if __name__ == "__main__":
    main()
