"""The keys of `task` that say which data is used and how it is prepared."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from tasks.validated import validated

Share = Annotated[float, Field(ge=0, lt=1)]


@validated
class DataOptions:
    data: Literal["w8a", "a9a", "rcv1", "mnist", "cifar10", "digits", "synthetic", "file", "custom"]
    train: str | None = None
    test: str | None = None
    positive: str | None = None
    flip: Share = 0.0
    validation: Share = 0.0
    seed: NonNegativeInt = 0
