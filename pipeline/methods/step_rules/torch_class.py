"""The step of any torch optimizer."""

from pipeline.methods.step_rules.base import StepRule


class TorchClass(StepRule):
    """The step of the torch optimizer that the method's `torch_class` or `torch_factory` makes.

    η is its `lr`, and the other hyperparameters are its keyword arguments.
    """

    name = "torch"
    delegates = True
