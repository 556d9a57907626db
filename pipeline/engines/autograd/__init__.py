"""The engine for any torch module, and SVRG as a torch optimizer."""

from pipeline.engines.engine import EngineKind

AUTOGRAD = EngineKind(
    name="autograd",
    implementation="pipeline.engines.autograd.engine:TorchEngine",
    models=("linear", "blocks", "mlp", "custom"),
    estimators=("full", "minibatch", "variance_reduced", "sarah", "page"),
    is_compiled=False,
)
