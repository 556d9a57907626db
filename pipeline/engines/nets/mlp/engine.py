"""The fully connected net's engine, and its layout in memory."""

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.nets.architecture import LINE, Architecture
from pipeline.engines.nets.engine import NetEngine
from pipeline.engines.nets.mlp.kernels import TILE, MlpArrays, MlpInputs, add_gradients, evaluate
from pipeline.engines.nets.mlp.matrices import SPAN
from pipeline.engines.simd import aligned_zeros
from tasks.models import nets
from tasks.problem import Problem, Split

_CACHE_CONFLICT_LENGTH = 256  # rows whose length is a multiple of this compete for the same few cache sets


def _padded(count: int) -> int:
    """Round a matrix row's length up to whole SIMD vectors, avoiding lengths at which rows collide in the cache."""
    count += -count % SPAN
    return count if count % _CACHE_CONFLICT_LENGTH else count + SPAN


@once_per_object
def _convert_split(split: Split) -> MlpInputs:
    """Return a split's images or sparse rows in the types that the kernels read, with a pixel scale of 1."""
    rows = split.features
    labels = split.labels.astype(np.int64)
    if nets.is_images(rows):
        return MlpInputs(
            labels=labels,
            pixels=np.require(rows.reshape(len(rows), -1), requirements=["C", "W"]),
            scale=1.0,
            starts=np.empty(0, np.int64),
            columns=np.empty(0, np.int32),
            values=np.empty(0, np.float32),
        )
    with np.errstate(over="ignore"):
        return MlpInputs(
            labels=labels,
            pixels=np.empty((0, 0), np.uint8),
            scale=1.0,
            starts=rows.indptr.astype(np.int64),
            columns=rows.indices.astype(np.int32),
            values=rows.data.astype(np.float32),
        )


class MlpArchitecture(Architecture):
    """The fully connected net's layout and passes, which `kernels.py` describes."""

    def new_net(self, problem: Problem) -> tuple[MlpArrays, np.ndarray]:
        # Return the net's arrays filled with zeros, and the indices of the real weights among the padded ones. `points`
        # holds two sets of weights, the current ones and SVRG's snapshot, each as lines of LINE numbers.
        layers = nets.problem_layers(problem)
        units = [_padded(layer.outputs) for layer in layers]
        inputs = [layers[0].inputs, *units[:-1]]
        # Each layer is a padded matrix [input, unit], with one more row for the bias.
        layer_sizes = [(rows + 1) * columns for rows, columns in zip(inputs, units, strict=True)]
        *starts, size = np.cumsum([0, *layer_sizes])
        shapes = np.array(
            [[layer.inputs for layer in layers], [layer.outputs for layer in layers], inputs, units, starts]
        )
        weight_indices = []
        for rows, columns, padded_rows, padded_columns, start in shapes.T:
            used_rows = np.r_[:rows, padded_rows]  # the real inputs, and the bias after the padding
            weight_indices.append(start + np.add.outer(used_rows * padded_columns, np.arange(columns)).ravel())

        def zeros(*shape: int) -> np.ndarray:
            return aligned_zeros(shape, np.float32)

        lines = -(-size // LINE)
        pixels = layers[0].inputs if nets.is_images(problem.data.train.features) else 0
        net = MlpArrays(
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
        return net, np.concatenate(weight_indices)

    def inputs(self, problem: Problem, split: Split) -> MlpInputs:
        return _convert_split(split)._replace(scale=1 / problem.data.pixel_max)

    def add_gradients(
        self, net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, start: int, stop: int, points: int
    ) -> None:
        add_gradients(net, inputs, rows, start, stop, points)

    def evaluate(self, net: MlpArrays, inputs: MlpInputs, rows: np.ndarray, classify: bool) -> tuple[float, int]:
        return evaluate(net, inputs, rows, classify)


class MlpEngine(NetEngine):
    """The compiled engine for `task.model=mlp`."""

    architecture = MlpArchitecture()
