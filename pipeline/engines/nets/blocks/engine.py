"""The block net's engine."""

from collections.abc import Callable

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.nets.architecture import Architecture
from pipeline.engines.nets.blocks.kernels import add_gradients, evaluate
from pipeline.engines.nets.blocks.tile import BlockArrays, Images, new_net
from pipeline.engines.nets.engine import NetEngine
from pipeline.engines.simd import aligned_zeros
from tasks.errors import InputError
from tasks.models import nets
from tasks.problem import Problem, Split


@once_per_object
def _image_converter(problem: Problem) -> Callable[[Split], Images]:
    """Return a function that rearranges a split's images into blocks, once for each split and for all threads."""
    pixels = nets.block_pixels(problem.data.train.features.shape[1:], problem.spec.block_size)
    scale = 1 / problem.data.pixel_max

    @once_per_object
    def images(split: Split) -> Images:
        """Return the split with its pixels laid out [row, pixel within a block, unit]."""
        if not nets.is_images(split.features):
            raise InputError("The compiled block net needs uint8 images: for other pixels set engine=torch")
        blocks = aligned_zeros((len(split), *pixels.shape), np.uint8)
        # Only with a mode other than "raise" does NumPy write straight into `out`.
        split.features.reshape(len(split), -1).take(pixels, axis=1, out=blocks, mode="clip")
        return Images(blocks, split.labels.astype(np.int64), scale)

    return images


class BlockArchitecture(Architecture):
    """The block net's layout and passes, which `tile.py` describes."""

    def new_net(self, problem: Problem) -> tuple[BlockArrays, slice]:
        # Return the net's arrays filled with zeros, and the slice of its padded weights that holds the real ones.
        first, last = nets.problem_layers(problem)
        return new_net(first.inputs, last.outputs), slice(first.size + last.size)

    def inputs(self, problem: Problem, split: Split) -> Images:
        return _image_converter(problem)(split)

    def add_gradients(
        self, net: BlockArrays, inputs: Images, rows: np.ndarray, start: int, stop: int, points: int
    ) -> None:
        add_gradients(net, inputs, rows, start, stop, points)

    def evaluate(self, net: BlockArrays, inputs: Images, rows: np.ndarray, classify: bool) -> tuple[float, int]:
        return evaluate(net, inputs, rows, classify)


class BlockEngine(NetEngine):
    """The compiled engine for `task.model=blocks`."""

    architecture = BlockArchitecture()
