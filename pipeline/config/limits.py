"""Number types with an upper limit.

Each limit is far above real use. It turns a slip such as 1e9 into an error that names the key.
"""

from typing import Annotated

from pydantic import AfterValidator, Field

MAX_TRIALS = 1_000_000
MAX_PASSES = 1_000_000


def _int_if_whole(value: float) -> float:
    """Return 30.0 as 30, so that both spellings hash alike and find the same stored study."""
    return value if value % 1 else int(value)


Trials = Annotated[int, Field(gt=0, le=MAX_TRIALS)]
Passes = Annotated[int | float, Field(gt=0, le=MAX_PASSES), AfterValidator(_int_if_whole)]
Steps = Annotated[int, Field(gt=0, le=10**10)]
Points = Annotated[int, Field(gt=0, le=MAX_PASSES)]  # evaluation points of a run
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Seeds = Annotated[int, Field(gt=0, le=10_000)]
Tunings = Annotated[int, Field(gt=0, le=100)]
EpochLength = Annotated[float, Field(gt=0, le=10_000)]
Concurrency = Annotated[int, Field(gt=0, le=10_000)]  # trials in a bundle, or bundles that run at once
Level = Annotated[float, Field(gt=0, lt=1)]  # the significance level of a test
Finalists = Annotated[int, Field(ge=0, le=10_000)]
