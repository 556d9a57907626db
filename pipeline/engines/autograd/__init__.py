"""The engine for any torch module, and SVRG as a torch optimizer."""

from pipeline.engines.engine import EngineKind

EXTRA_GRADIENTS = "every gradient that an optimizer asks for is charged"
EVALUATED_POINT = "an optimizer with train() and eval() is measured in its evaluation mode"
OWN_NAMES = "what is under optimizer.options goes to the optimizer alone, whatever its name"
WHOLE_LOSS = "the objective is the loss of the whole training set, with each output against its own target"
READOUT = "accuracy follows what the outputs and the loss mean"

AUTOGRAD = EngineKind(
    name="autograd",
    implementation="pipeline.engines.autograd.engine:TorchEngine",
    models=("linear", "blocks", "mlp", "custom"),
    estimators=("full", "minibatch", "variance_reduced", "sarah", "page"),
    is_compiled=False,
    corrections=(EXTRA_GRADIENTS, EVALUATED_POINT, OWN_NAMES, WHOLE_LOSS, READOUT),
)
