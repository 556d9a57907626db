"""The compiled engine for the block net. It never imports torch."""

from pipeline.engines.engine import EngineKind

BLOCK_NET = EngineKind(
    name="blocks",
    implementation="pipeline.engines.nets.engine:BlockEngine",
    models=("blocks",),
    estimators=("full", "minibatch", "variance_reduced"),  # the difference of two gradients is fused into one pass
    is_compiled=True,
)
