"""Numbers with a limit. Each is far above real use, and turns a slip such as 1e9 into an error that names the key."""

from typing import Annotated

from pydantic import AfterValidator, Field

MOST_TRIALS = MOST_PASSES = 1_000_000

Trials = Annotated[int, Field(gt=0, le=MOST_TRIALS)]
# A whole number stays one, as it is part of a study's key.
Passes = Annotated[
    int | float, Field(gt=0, le=MOST_PASSES), AfterValidator(lambda value: value if value % 1 else int(value))
]
Steps = Annotated[int, Field(gt=0, le=10**10)]
Points = Annotated[int, Field(gt=0, le=MOST_PASSES)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Seeds = Annotated[int, Field(gt=0, le=10_000)]
Tunings = Annotated[int, Field(gt=0, le=100)]
EpochLength = Annotated[float, Field(gt=0, le=10_000)]
AtOnce = Annotated[int, Field(gt=0, le=10_000)]  # trials in a bundle, and bundles under way
Level = Annotated[float, Field(gt=0, lt=1)]  # of a test
Finalists = Annotated[int, Field(ge=0, le=10_000)]
