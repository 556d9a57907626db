"""The fully connected net's engine, and its layout in memory."""

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.nets.architecture import LINE, Architecture
from pipeline.engines.nets.engine import NetEngine
from pipeline.engines.nets.mlp.kernels import TILE, Inputs, Net, add_gradients, evaluate
from pipeline.engines.nets.mlp.matrices import SPAN
from pipeline.engines.simd import aligned_zeros
from tasks.models import nets
from tasks.problem import Problem, Split

_AWKWARD = 256  # rows whose length is a multiple of this compete for the same few places in the cache


def _padded(count: int) -> int:
    count += -count % SPAN
    return count if count % _AWKWARD else count + SPAN


@once_per_object
def _inputs(split: Split) -> Inputs:
    rows = split.features
    labels = split.labels.astype(np.int64)
    if nets.is_images(rows):
        pixels = np.require(rows.reshape(len(rows), -1), requirements=["C", "W"])
        return Inputs(labels, pixels, 1.0, np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.float32))
    with np.errstate(over="ignore"):
        matrix = rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float32)
    return Inputs(labels, np.empty((0, 0), np.uint8), 1.0, *matrix)


class Mlp(Architecture):
    def new_net(self, problem: Problem) -> tuple[Net, np.ndarray]:
        layers = nets.layers_of(problem)
        units = [_padded(layer.outputs) for layer in layers]
        inputs = [layers[0].inputs, *units[:-1]]
        *starts, size = np.cumsum([0, *((rows + 1) * columns for rows, columns in zip(inputs, units, strict=True))])
        shapes = np.array(
            [[layer.inputs for layer in layers], [layer.outputs for layer in layers], inputs, units, starts]
        )
        places = [
            start + np.add.outer(np.r_[:rows, padded_rows] * padded_columns, np.arange(columns)).ravel()
            for rows, columns, padded_rows, padded_columns, start in shapes.T
        ]

        def zeros(*shape: int) -> np.ndarray:
            return aligned_zeros(shape, np.float32)

        lines = -(-size // LINE)
        pixels = layers[0].inputs if nets.is_images(problem.data.train.features) else 0
        net = Net(
            points=zeros(2, lines, LINE),
            gradient=zeros(lines, LINE),
            shapes=shapes.T.copy(),
            transposed=zeros(2, size - (inputs[0] + 1) * units[0]),
            squares=zeros(2 * SPAN * SPAN),
            tile=zeros(TILE, _padded(pixels)),
            first_errors=zeros(TILE * units[0]),
            values=zeros(len(layers), TILE * max(units)),
            slopes=zeros(len(layers), TILE * max(units)),
            errors=zeros(len(layers), TILE * max(units)),
        )
        return net, np.concatenate(places)

    def inputs(self, problem: Problem, split: Split) -> Inputs:
        return _inputs(split)._replace(scale=1 / problem.data.pixel_max)

    def add_gradients(self, net: Net, inputs: Inputs, rows: np.ndarray, start: int, stop: int, points: int) -> None:
        add_gradients(net, inputs, rows, start, stop, points)

    def evaluate(self, net: Net, inputs: Inputs, rows: np.ndarray, classify: bool) -> tuple[float, int]:
        return evaluate(net, inputs, rows, classify)


class MlpEngine(NetEngine):
    architecture = Mlp()
