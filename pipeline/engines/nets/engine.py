"""The block net in float32, with the forward pass, the backward pass and the update fused."""

from collections.abc import Callable

import numpy as np

from pipeline.engines.derived import once_per_object
from pipeline.engines.engine import Engine
from pipeline.engines.jobs import Job
from pipeline.engines.nets import kernels
from pipeline.engines.nets.tile import Images, new_net
from pipeline.engines.simd import aligned_zeros
from tasks.errors import InputError
from tasks.models import nets
from tasks.problem import Problem, Split


@once_per_object
def _layout(problem: Problem) -> Callable[[Split], Images]:
    """Gathers the blocks of a split when it is first asked for, once for all threads."""
    pixels = nets.block_pixels(problem.data.train.features.shape[1:], problem.spec.block_size)
    scale = 1 / problem.data.pixel_max

    @once_per_object
    def images(split: Split) -> Images:
        if not nets.is_images(split.features):
            raise InputError("The compiled block net needs uint8 images: for other pixels set engine=torch")
        blocks = aligned_zeros((len(split), *pixels.shape), np.uint8)
        # Only with a mode other than "raise" does NumPy write straight into `out`.
        split.features.reshape(len(split), -1).take(pixels, axis=1, out=blocks, mode="clip")
        return Images(blocks, split.labels.astype(np.int64), scale)

    return images


class BlockEngine(Engine):
    def __init__(self, problem: Problem, job: Job) -> None:
        (self._settings,) = job.lanes
        self._rule, self._schedule = job.method.step_rule, job.method.step_schedule
        self._coefficients, self._end = self._rule.coefficients(self._settings.options), job.drawn_passes(problem)
        classes = len(problem.data.classes)
        layers = nets.layers(problem.spec, problem.data.train.features.shape[1:], classes)
        self._images_of = _layout(problem)
        self._train = self._images_of(problem.data.train)
        self._all_rows = np.arange(problem.rows)

        self._net = new_net(layers[0].inputs, classes)
        shape = self._net.gradient.shape
        self._memory = kernels.Memory(
            full_gradient=aligned_zeros(shape, np.float32),
            tail=aligned_zeros(shape),
            of_rule=tuple(aligned_zeros(shape, np.float32) for _ in self._rule.memory),
        )
        self._points = 1
        weights = nets.initial_weights(layers, job.seed)
        self._x = self._net.points[0].reshape(-1)[: len(weights)]
        self._x[:] = weights

    def snapshot(self) -> None:
        self._net.points[1] = self._net.points[0]
        self._memory.full_gradient[:] = self._data_gradient()
        self._points = 2

    def step(self, batches: np.ndarray, first_step: int, tail: np.ndarray | None) -> None:
        steps, batch_size = batches.shape
        if not steps:
            return
        passes = np.arange(first_step, first_step + steps) * batch_size / len(self._all_rows)
        factors = self._schedule.factor(passes, self._end, self._settings.beta)
        self._coefficients = kernels.take_steps(
            self._net,
            self._train,
            self._memory,
            batches.ravel(),
            np.full(steps, self._settings.alpha, float) * factors,
            np.empty(0) if tail is None else np.ascontiguousarray(tail),
            self._points,
            float(self._settings.l2),
            self._rule,
            self._coefficients,
        )

    def restart_from_tail(self) -> None:
        self._net.points[0] = self._memory.tail
        self._memory.tail[:] = 0

    def objective(self) -> np.ndarray:
        loss, _ = kernels.evaluate(self._net, self._train, self._all_rows, False)
        penalty = self._settings.l2 / 2 * np.square(self._x, dtype=np.float64).sum()
        return np.array([loss / len(self._all_rows) + penalty])

    def grad_norm_sq(self) -> np.ndarray:
        gradient = self._data_gradient() + self._settings.l2 * self._net.points[0]
        return np.array([np.square(gradient).sum()])

    def accuracy(self, split: Split) -> np.ndarray:
        _, right = kernels.evaluate(self._net, self._images_of(split), np.arange(len(split)), True)
        return np.array([right / len(split)])

    def get_weights(self) -> np.ndarray:
        return self._x[np.newaxis].copy()

    def set_weights(self, weights: np.ndarray) -> None:
        self._x[:] = weights[0]

    def _data_gradient(self) -> np.ndarray:
        summed = np.zeros(self._net.gradient.shape)
        kernels.sum_gradients(self._net, self._train, self._all_rows, summed)
        return summed / len(self._all_rows)
