"""A task's model as a torch module, with the conversion of rows to its inputs and of its state to flat weights."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from tasks.errors import InputError
from tasks.losses import LOSSES
from tasks.models import nets, torch_modules
from tasks.models.placement import on_cpu_if_possible
from tasks.nests import map_leaves, unpack_rows
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream

# The rows that are evaluated at once, and the most values in such a chunk for a user's module.
_CHUNK_ROWS = 512
_LINEAR_CHUNK_ROWS = 8192
_CHUNK_CELLS = 1 << 22


class TorchModel:
    """A task's torch module on a device, which takes rows of the task's data.

    Args:
        spec: the task.
        row_shape: the shape of one row's features.
        classes: the number of classes.
        pixel_max: what images are divided by.
        seed: the seed of a built-in net's first weights. A user's module draws from the global generators.
        device: where the module runs.
        call: how the module takes its inputs, as in `Wiring.call`.
    """

    def __init__(
        self,
        spec: TaskSpec,
        row_shape: tuple[int, ...],
        classes: int,
        pixel_max: float,
        seed: int,
        device: torch.device,
        call: str = "whole",
    ) -> None:
        self.call = call
        module = _build_module(spec, row_shape, classes, seed)
        if device.type == "mps" and any(parameter.dtype == torch.float64 for parameter in module.parameters()):
            raise InputError("device=mps has no float64, which this model computes in: use device=cpu, or float32")
        self.module = module.to(device)
        self.trainable = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        if not self.trainable:
            raise InputError("task.module has no parameter to train: name a module that has one")
        self.dtype = self.trainable[0].dtype
        self.device = device
        self._pixel_max = pixel_max
        self._takes_sparse_rows = spec.model != "custom"
        # Rows to evaluate at once. Only a user's module sees sparse rows in dense form.
        self.chunk_rows = _LINEAR_CHUNK_ROWS if spec.is_linear else _CHUNK_ROWS
        if not self._takes_sparse_rows:
            self.chunk_rows = int(np.clip(_CHUNK_CELLS // np.prod(row_shape), 1, _CHUNK_ROWS))

    @classmethod
    def for_problem(cls, problem: Problem, seed: int, device: torch.device) -> "TorchModel":
        """Return a newly initialized model for the problem."""
        data = problem.data
        shape = data.train.features.shape[1:]
        return cls(problem.spec, shape, len(data.classes), data.pixel_max, seed, device, data.wiring.call)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return the array as a tensor on the model's device, in the model's precision if it holds floats."""
        tensor = torch.from_numpy(values)
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    def outputs(self, features: Any, rows: np.ndarray) -> Any:
        """Run the module on these rows of the features, and return its outputs.

        `self.call` says whether the module takes a row's inputs as keyword arguments, as positional arguments
        ("members"), or as one argument.
        """
        inputs = self._inputs(features[rows])
        if self.call == "keywords":
            return self.module(**inputs)
        if self.call == "members":
            return self.module(*(inputs.values() if isinstance(inputs, dict) else inputs))
        return self.module(inputs)

    def targets(self, labels: np.ndarray, rows: np.ndarray) -> Any:
        """Return the labels of these rows as a tensor, or as a dict or tuple of tensors."""
        return unpack_rows(labels[rows], self.tensor)

    @torch.no_grad()
    def scores(self, features: Any) -> Any:
        """Put the module in eval mode, and return its outputs for all rows as float64 NumPy arrays."""
        self.module.eval()
        parts = [self.outputs(features, rows) for rows in split_into_chunks(features.shape[0], self.chunk_rows)]
        return map_leaves(lambda *chunks: torch.cat(torch.atleast_1d(chunks)).cpu().double().numpy(), *parts)

    def get_weights(self) -> np.ndarray:
        """Return the module's parameters and saved buffers as one flat array, in float32 or a wider type."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        return torch.cat([tensor.detach().cpu().to(dtype).ravel() for tensor in self.state()]).numpy()

    @torch.no_grad()
    def set_weights(self, weights: np.ndarray) -> None:
        """Copy flat weights, as `get_weights` returns them, into the module."""
        state = self.state()
        sizes = [tensor.numel() for tensor in state]
        if sum(sizes) != len(weights):
            raise InputError(f"The module holds {sum(sizes)} numbers, not {len(weights)}: has it changed?")
        for tensor, values in zip(state, torch.tensor(weights).split(sizes), strict=True):
            tensor.copy_(values.view(tensor.shape))

    def flatten_like_weights(self, tensors: list[Tensor]) -> np.ndarray:
        """Flatten one tensor for each trainable parameter, such as its gradient, into the layout of the flat weights.

        The entries of frozen parameters and of buffers are 0.
        """
        by_parameter: dict[Tensor, Tensor] = dict(zip(self.trainable, tensors, strict=True))
        pieces = [by_parameter.get(tensor, torch.zeros(tensor.shape)).ravel() for tensor in self.state()]
        return torch.cat(pieces).numpy()

    def _inputs(self, batch: Any) -> Any:
        """Convert a batch of features to what the module takes."""
        if nets.is_images(batch):
            return self.tensor(batch).to(self.dtype).div_(self._pixel_max)
        if not scipy.sparse.issparse(batch):
            return unpack_rows(batch, self.tensor)
        if self._takes_sparse_rows:
            return torch_modules.SparseBatch(*map(self.tensor, (batch.indices, batch.indptr[:-1], batch.data)))
        return self.tensor(batch.toarray())

    def state(self) -> list[Tensor]:
        """Return the tensors that flat weights hold: the parameters, then the buffers that a state_dict saves."""
        saved = self.module.state_dict()
        buffers = [buffer for name, buffer in self.module.named_buffers() if name in saved]
        return [*self.module.parameters(), *buffers]


def split_into_chunks(rows: int, size: int) -> list[np.ndarray]:
    """Split `range(rows)` into nearly equal chunks of at least `size` indices, or one chunk if there are fewer."""
    return np.array_split(np.arange(rows), max(rows // size, 1))


def predict(spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float, call: str) -> Any:
    """Build the task's module, load the flat weights, and return its outputs for all rows."""

    def predict_on(device: torch.device) -> Any:
        with RandomStream(0).active():
            model = TorchModel(spec, features.shape[1:], classes, pixel_max, seed=0, device=device, call=call)
            model.scores(features[:2])  # lazy modules take their shapes from the first input
            model.set_weights(weights)
            return model.scores(features)

    return on_cpu_if_possible(predict_on)


def _build_module(spec: TaskSpec, row_shape: tuple[int, ...], classes: int, seed: int) -> nn.Module:
    """Return a new torch module for the task: the linear model, a user's module, or a built-in net."""
    if spec.is_linear:
        return torch_modules.LinearModel(row_shape[0], classes if LOSSES[spec.loss].targets == "classes" else 1)
    if spec.model == "custom":
        module = target_configs.build(spec.module)
        if not isinstance(module, nn.Module):
            raise InputError(f"task.module gave a {type(module).__name__}: name a torch.nn.Module")
        return module
    net = nets.layers(spec, row_shape, classes)
    layers = nets.unflatten(net, nets.initial_weights(net, seed))
    if spec.model == "blocks":
        return torch_modules.BlockNet(nets.block_pixels(row_shape, spec.block_size), layers)
    return torch_modules.mlp(layers)
