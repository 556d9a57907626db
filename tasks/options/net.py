"""The keys of `task` that describe a net."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from tasks.options.checking import checked_dataclass


def _has_target(recipe: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(recipe.get("_target_"), str):
        raise ValueError("needs a `_target_` key with the dotted path of a class or function")
    return recipe


# A dotted path alone is a recipe without arguments.
Recipe = Annotated[
    dict[str, Any],
    BeforeValidator(lambda given: {"_target_": given} if isinstance(given, str) else given),
    AfterValidator(_has_target),
]


@checked_dataclass
class NetOptions:
    # A net has no known smoothness; this nominal one sets the unit of the step ranges.
    smoothness: PositiveFloat = 100.0
    block_size: PositiveInt = 5
    depth: NonNegativeInt = 2
    width: PositiveInt = 64
    module: Recipe | None = None
    loss_module: Recipe | None = None
    dataset: Recipe | None = None
    test_dataset: Recipe | None = None
    loop: Recipe | None = None

    @model_validator(mode="after")
    def _recipes_are_used(self) -> Self:
        """A recipe that the task's model or data would ignore is a mistake, as is a missing one."""
        model = getattr(self, "model", None)
        data = getattr(self, "data", None)
        if not (model == "loop") == (data == "loop") == (self.loop is not None):
            raise ValueError("task.model=loop and task.data=loop need task.loop")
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
