"""The choice of a model's hidden matrices and kernels, which are those that Muon trains.

An optimizer is made before the model has seen any data, so the choice rests on types, shapes and the usual names.
"""

import re

from torch import Tensor, nn

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_WITHOUT_MATRICES = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)
# The names of parameters that are added to activations or put among them, such as `pos_embed` and `cls_token`.
_EMBEDDING_NAME = re.compile(r"(^|_)(w?pe|pos|position\w*|emb|embed\w*|cls|tokens?|latents?|bias)(_|\d|$)", re.I)
_EMBEDDING_CLASS = re.compile(r"(Embed(dings?)?|Position\w*Encoding)$")
_HEAD_NAME = re.compile(r"head|classifier|(?<!pre_)logits", re.I)
_ATTENTION_NAME = re.compile(r"attention|attn|multi_?head", re.I)


def hidden_weights(model: nn.Module) -> list[Tensor]:
    """Return the trainable matrices and kernels, without embeddings, learned tokens and the heads' output layers."""
    matrices = _layer_matrices(model)
    # A head may share its matrix with an embedding, so what is excluded in one place is excluded in all.
    excluded = _heads(model, matrices)
    for module in model.modules():
        parameters = module.named_parameters(recurse=False)
        excluded.update(weight for name, weight in parameters if not _is_layer_matrix(module, name, weight))
    hidden = [weight for weight in matrices.values() if weight.requires_grad and weight not in excluded]
    return list(dict.fromkeys(hidden))  # modules may share a weight


def _layer_matrices(model: nn.Module) -> dict[str, Tensor]:
    """Return the matrices and kernels of the model's layers by their dotted names, in the order of definition."""
    return {
        f"{path}.{name}" if path else name: weight
        for path, module in model.named_modules()
        for name, weight in module.named_parameters(recurse=False)
        if _is_layer_matrix(module, name, weight)
    }


def _is_layer_matrix(module: nn.Module, name: str, weight: Tensor) -> bool:
    """Return whether a module's own parameter multiplies activations, unlike a vector, an embedding or a token."""
    if weight.ndim < 2 or isinstance(module, _WITHOUT_MATRICES):
        return False
    if isinstance(module, _CONVOLUTIONS):
        return True
    # An axis of length 1 stands for the batch, as in [1, position, width] and [position, 1, width].
    is_broadcast = weight.ndim > 2 and (weight.shape[0] == 1 or (weight.ndim == 3 and weight.shape[1] == 1))
    return not (is_broadcast or _EMBEDDING_NAME.search(name) or _EMBEDDING_CLASS.search(type(module).__name__))


def _heads(model: nn.Module, matrices: dict[str, Tensor]) -> set[Tensor]:
    """Return the matrices of the output layers.

    These are the last matrix of each module that is named as a head, the last matrix that the model defines, and those
    of the layers that stand beside that one.
    """
    heads = set()
    for head in _named_heads(model):
        heads.update(list(_layer_matrices(head).values())[-1:])
    if not matrices:
        return heads
    last_name, last = list(matrices.items())[-1]
    is_in_stack = any(part.isdigit() for part in last_name.split("."))
    if heads and is_in_stack and last not in heads:
        return heads  # the model defines its heads first, and its stack of blocks after them
    return heads | {last} | _parallel_matrices(model, last_name.rpartition(".")[0])


def _named_heads(module: nn.Module) -> list[nn.Module]:
    """Return the modules inside this one that have a name like `head` or `classifier`, except attention heads."""
    heads: list[nn.Module] = []
    for name, child in module.named_children():
        is_head = bool(_HEAD_NAME.search(name))
        if _ATTENTION_NAME.search(name) or _ATTENTION_NAME.search(type(child).__name__):
            continue
        if is_head:
            heads += child.children() if isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]
        heads += _named_heads(child)
    return heads


def _parallel_matrices(model: nn.Module, path: str) -> set[Tensor]:
    """Return the matrices of the linear layers that are defined just before the one at `path`, and are parallel to it.

    Such a layer has the same number of inputs, and outputs that would not fit the other as its inputs.
    """
    last = model.get_submodule(path)
    parent = model.get_submodule(path.rpartition(".")[0])
    if not isinstance(last, nn.Linear) or isinstance(parent, nn.Sequential):
        return set()
    matrices: set[Tensor] = set()
    for layer in reversed([child for child in parent.children() if child is not last and _layer_matrices(child)]):
        if not (isinstance(layer, nn.Linear) and layer.in_features == last.in_features != layer.out_features):
            break
        matrices.update(_layer_matrices(layer).values())
    return matrices
