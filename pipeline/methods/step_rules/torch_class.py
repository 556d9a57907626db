"""The step of any torch optimizer."""

from pipeline.methods.step_rules.base import StepRule


class TorchClass(StepRule):
    """η is the `lr` of the method's `torch_class` or `torch_factory`, and further settings are its arguments."""

    name = "torch"
    delegates = True
