"""A task's model in torch, with the way from rows of data to its input."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from tasks.errors import InputError
from tasks.models import nets, torch_modules
from tasks.spec import TaskSpec
from tasks.user_code import recipes
from tasks.user_code.random_stream import RandomStream

_CHUNK_ROWS = 512
_LINEAR_CHUNK_ROWS = 8192
_CHUNK_CELLS = 1 << 22


class TorchModel:
    def __init__(
        self,
        spec: TaskSpec,
        row_shape: tuple[int, ...],
        classes: int,
        pixel_max: float,
        seed: int,
        device: torch.device,
    ) -> None:
        self.module = _module(spec, row_shape, classes, seed).to(device)
        self.trainable = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        if not self.trainable:
            raise InputError("task.module has no parameter to train: name a module that has one")
        self.dtype, self.device = self.trainable[0].dtype, device
        self._pixel_max = pixel_max
        self._takes_sparse_rows = spec.model != "custom"
        # Rows to evaluate at once. Only a user's module sees sparse rows in dense form.
        self.chunk_rows = _LINEAR_CHUNK_ROWS if spec.is_linear else _CHUNK_ROWS
        if not self._takes_sparse_rows:
            self.chunk_rows = int(np.clip(_CHUNK_CELLS // np.prod(row_shape), 1, _CHUNK_ROWS))

    def tensor(self, values: np.ndarray) -> Tensor:
        """On the model's device, and in its precision if the values are real numbers."""
        tensor = torch.from_numpy(values)
        return tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)

    def inputs(self, features: Any, rows: np.ndarray) -> Tensor | torch_modules.SparseBatch:
        batch = features[rows]
        if not scipy.sparse.issparse(batch):
            tensor = self.tensor(batch)
            return tensor.to(self.dtype).div_(self._pixel_max) if nets.is_images(batch) else tensor
        if self._takes_sparse_rows:
            return torch_modules.SparseBatch(*map(self.tensor, (batch.indices, batch.indptr[:-1], batch.data)))
        return self.tensor(batch.toarray())

    @torch.no_grad()
    def scores(self, features: Any) -> np.ndarray:
        self.module.eval()
        chunks = chunked(features.shape[0], self.chunk_rows)
        return torch.cat([self.module(self.inputs(features, rows)) for rows in chunks]).cpu().double().numpy()

    def get_weights(self) -> np.ndarray:
        dtype = torch.promote_types(self.dtype, torch.float32)
        return torch.cat([tensor.detach().cpu().to(dtype).ravel() for tensor in self._state()]).numpy()

    @torch.no_grad()
    def set_weights(self, weights: np.ndarray) -> None:
        state = self._state()
        sizes = [tensor.numel() for tensor in state]
        if sum(sizes) != len(weights):
            raise InputError(f"The module holds {sum(sizes)} numbers, not {len(weights)}: has it changed?")
        for tensor, values in zip(state, torch.tensor(weights).split(sizes), strict=True):
            tensor.copy_(values.view(tensor.shape))

    def laid_out(self, parts: list[Tensor]) -> np.ndarray:
        """A tensor for each trainable parameter, in the places of the flat weights. The other places are 0."""
        given: dict[Tensor, Tensor] = dict(zip(self.trainable, parts, strict=True))
        return torch.cat([given.get(tensor, torch.zeros(tensor.shape)).ravel() for tensor in self._state()]).numpy()

    def _state(self) -> list[Tensor]:
        """What flat weights hold: the parameters, then the buffers that a state_dict would save."""
        saved = self.module.state_dict()
        buffers = [buffer for name, buffer in self.module.named_buffers() if name in saved]
        return [*self.module.parameters(), *buffers]


def chunked(rows: int, size: int) -> list[np.ndarray]:
    """All row numbers, in nearly equal runs that are no shorter than `size` where there are enough."""
    return np.array_split(np.arange(rows), max(rows // size, 1))


def predict(spec: TaskSpec, features: Any, weights: np.ndarray, classes: int, pixel_max: float) -> np.ndarray:
    with RandomStream(0).active():
        model = TorchModel(spec, features.shape[1:], classes, pixel_max, 0, torch.device("cpu"))
        model.scores(features[:1])  # lazy modules take their shapes from the first input
        model.set_weights(weights)
        return model.scores(features)


def _module(spec: TaskSpec, row_shape: tuple[int, ...], classes: int, seed: int) -> nn.Module:
    if spec.is_linear:
        return torch_modules.LinearModel(row_shape[0])
    if spec.model == "custom":
        module = recipes.build(spec.module)
        if not isinstance(module, nn.Module):
            raise InputError(f"task.module gave a {type(module).__name__}: name a torch.nn.Module")
        return module
    net = nets.layers(spec, row_shape, classes)
    layers = nets.unflatten(net, nets.initial_weights(net, seed))
    if spec.model == "blocks":
        return torch_modules.BlockNet(nets.block_pixels(row_shape, spec.block_size), layers)
    return torch_modules.mlp(layers)
