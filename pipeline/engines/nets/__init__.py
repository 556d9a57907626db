"""The compiled engines for the built-in nets. They never import torch."""

from pipeline.engines.engine import EngineKind

# A net stores no gradient for each row, which rules out SAGA. A second pass gives its gradients at the snapshot.
_ESTIMATORS = ("full", "minibatch", "variance_reduced", "sarah", "page")

BLOCK_NET = EngineKind(
    name="blocks",
    implementation="pipeline.engines.nets.blocks.engine:BlockEngine",
    models=("blocks",),
    estimators=_ESTIMATORS,
    is_compiled=True,
)
MLP = EngineKind(
    name="mlp",
    implementation="pipeline.engines.nets.mlp.engine:MlpEngine",
    models=("mlp",),
    estimators=_ESTIMATORS,
    is_compiled=True,
)
