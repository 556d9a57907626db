"""The keys of `task` that describe a net."""

import os
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from tasks.options.checking import OneOrMore, checked_dataclass
from tasks.options.command import CommandWords, OutputPattern


def _check_has_target(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config if it has a `_target_`, and raise ValueError otherwise."""
    if not isinstance(config.get("_target_"), str):
        raise ValueError("needs a `_target_` key with the dotted path of a class or function")
    return config


# A class or function to call, in Hydra's form {_target_: PATH, ARGUMENT: VALUE}. A dotted path alone will do.
TargetConfig = Annotated[
    dict[str, Any],
    BeforeValidator(lambda value: {"_target_": value} if isinstance(value, str) else value),
    AfterValidator(_check_has_target),
]

PathText = Annotated[str, BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else value)]


@checked_dataclass
class NetOptions:
    """The keys of `task` that shape a built-in net, or name a user's module, loss, data set or loop."""

    # A net has no known smoothness; this nominal one sets the unit of the step ranges.
    smoothness: PositiveFloat = 100.0
    block_size: PositiveInt = 5  # the side, in pixels, of the square that a unit of the block net sees
    depth: NonNegativeInt = 2  # the MLP's hidden layers
    width: PositiveInt = 64  # the units in each of them
    module: TargetConfig | None = None  # makes a torch.nn.Module
    loss_module: TargetConfig | None = None  # is or makes a function of (outputs, targets); None for cross-entropy
    dataset: TargetConfig | None = None  # makes a torch data set to train on
    test_dataset: TargetConfig | None = None  # makes one to test on
    loop: TargetConfig | None = None  # a function that does the whole training itself
    command: CommandWords | None = None  # a program that does it; `loop` is then the built-in loop that runs programs
    pattern: OutputPattern | None = None  # finds the metrics in that program's output
    files: OneOrMore[PathText] = ()  # the files or folders that the user's code reads

    @model_validator(mode="after")
    def _check_target_configs(self) -> Self:
        """Check that keys naming the user's code, such as `task.module`, agree with `task.model` and `task.data`."""
        # These two fields exist only on TaskSpec, which inherits from this class.
        model = getattr(self, "model", None)
        data = getattr(self, "data", None)
        if not (model == "loop") == (data == "loop") == (self.loop is not None):
            raise ValueError("task.model=loop and task.data=loop need task.loop")
        if self.command and not self.loop:
            raise ValueError("task.command needs task.model=loop")
        if self.pattern and not self.command:
            raise ValueError("task.pattern reads a program's output, and so needs task.command")
        if (model == "custom") != (self.module is not None):
            raise ValueError("task.model=custom and task.module go together: set both or neither")
        if (data == "custom") != (self.dataset is not None):
            raise ValueError("task.data=custom and task.dataset go together: set both or neither")
        if self.test_dataset and data != "custom":
            raise ValueError("task.test_dataset needs task.data=custom; for a file, set task.test")
        if self.loss_module and model not in ("mlp", "custom"):
            raise ValueError("task.loss_module needs task.model=mlp or custom")
        if data == "custom" and model == "linear":
            raise ValueError("task.data=custom needs a net: set task.model=mlp or custom")
        return self
