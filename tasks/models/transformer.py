"""A small transformer that predicts each next character."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_CACHED_ROWS = 32  # evaluation takes half the time if the activations stay in the processor's cache
_INITIAL_STD = 0.02  # the standard deviation of the first weights


class Transformer(nn.Module):
    """A decoder in GPT-2's layout (Radford et al., 2019), with tied embeddings and neither biases nor dropout.

    Args:
        symbols: the size of the vocabulary.
        context: the length of the longest input.
        layers: the number of blocks.
        heads: the attention heads in each block.
        width: the size of the embeddings and of the residual stream.
    """

    def __init__(self, symbols: int, context: int, layers: int, heads: int, width: int) -> None:
        super().__init__()
        if min(layers, heads, width) < 1 or width % heads:
            raise ValueError("it needs at least one layer, and a width that is a multiple of its heads")
        self.symbols = nn.Embedding(symbols, width)
        self.places = nn.Embedding(context, width)
        self.layers = nn.Sequential(*(_TransformerBlock(heads, width) for _ in range(layers)))
        self.norm = nn.LayerNorm(width, bias=False)
        self.head = nn.Linear(width, symbols, bias=False)
        self.head.weight = self.symbols.weight
        for name, weight in self.named_parameters():
            if weight.ndim > 1:
                # Layers that add to the residual stream start smaller, so that the sum keeps its size.
                std = _INITIAL_STD / math.sqrt(2 * layers) if "_out." in name else _INITIAL_STD
                nn.init.normal_(weight, std=std)

    def forward(self, text: Tensor) -> Tensor:
        """Map symbols [row, position] to scores [row, symbol, position], as cross-entropy takes them."""
        # Evaluation is faster in batches that are small enough for the processor's cache.
        if not self.training and len(text) > _CACHED_ROWS:
            return torch.cat([self(part) for part in text.split(_CACHED_ROWS)])
        stream = self.symbols(text) + self.places.weight[: text.shape[1]]
        return self.head(self.norm(self.layers(stream))).transpose(1, 2)


class _TransformerBlock(nn.Module):
    """Causal self-attention and then an MLP, each with a layer norm before it and a residual connection."""

    def __init__(self, heads: int, width: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width, bias=False)
        self.mlp_norm = nn.LayerNorm(width, bias=False)
        self.attention_in = nn.Linear(width, 3 * width, bias=False)
        self.attention_out = nn.Linear(width, width, bias=False)
        self.mlp_in = nn.Linear(width, 4 * width, bias=False)
        self.mlp_out = nn.Linear(4 * width, width, bias=False)

    def forward(self, stream: Tensor) -> Tensor:
        """Add the outputs of attention and of the MLP to the residual stream [row, position, width]."""
        projected = self.attention_in(self.attention_norm(stream)).unflatten(2, (3, self.heads, -1))
        # From [row, position, 3, head, feature] to three tensors [row, head, position, feature].
        queries, keys, values = projected.permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        stream = stream + self.attention_out(attended.transpose(1, 2).flatten(2))
        return stream + self.mlp_out(functional.gelu(self.mlp_in(self.mlp_norm(stream))))
