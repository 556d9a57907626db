"""Counts with a limit. Each is far above real use, and turns a slip such as 1e9 into an error that names the key."""

from typing import Annotated

from pydantic import Field

MOST_TRIALS = MOST_PASSES = 1_000_000

Trials = Annotated[int, Field(gt=0, le=MOST_TRIALS)]
Passes = Annotated[int, Field(gt=0, le=MOST_PASSES)]
Seeds = Annotated[int, Field(gt=0, le=10_000)]
Tunings = Annotated[int, Field(gt=0, le=100)]
EpochLength = Annotated[float, Field(gt=0, le=10_000)]
AtOnce = Annotated[int, Field(gt=0, le=10_000)]  # trials in a bundle, and bundles under way
Finalists = Annotated[int, Field(ge=0, le=10_000)]
