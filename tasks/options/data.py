"""The keys of `task` that say which data is used and how it is prepared."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from tasks.options.checking import OneOrMore, checked_dataclass

Named = Literal["w8a", "a9a", "rcv1", "mnist", "fashion", "cifar10", "digits", "shakespeare"]
Share = Annotated[float, Field(ge=0, lt=1)]
# YAML reads true and false as booleans, but here they are labels like any other.
Word = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, bool) else value)]


def _parse_class_weights(value: Any) -> Any:
    """Parse a text like "{>50K: 3, other: 1}" into a dict, and return any other value as it is.

    Hydra's grammar has no way to write a key such as >50K, so such a map arrives as text.
    """
    if not (isinstance(value, str) and re.fullmatch(r"\{.*\}", value)):
        return value
    weights = {}
    for label, weight in re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]*)\s*:\s*([^,:]+)(?:,|$)""", value[1:-1]):
        unquoted = re.sub(r"""^(['"])(.*)\1$""", r"\2", label.strip())
        weights[unquoted] = weight.strip()
    return weights or value


@checked_dataclass
class DataOptions:
    """The keys of `task` that choose and prepare the data. conf/task_defaults/data.yaml explains each."""

    data: Literal[Named, "synthetic", "file", "arrays", "custom", "loop"]
    train: str | None = None
    test: str | None = None
    positive: Word | None = None
    flip: Share = 0.0
    validation: Share = 0.0
    holdout: Share = 0.2
    seed: NonNegativeInt = 0
    intercept: bool | None = None
    scale: bool | None = None
    class_weight: Annotated[
        Literal["balanced"] | dict[Word, NonNegativeFloat] | None, BeforeValidator(_parse_class_weights)
    ] = None

    label: Word | None = None
    ignore: OneOrMore[Word] = ()
    keep: OneOrMore[Word] = ()
    categorical: OneOrMore[Word] = ()
    missing: Literal["error", "drop", "fill"] | None = None
    encoding: str | None = None
    separator: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    header: NonNegativeInt | None = None
    sheet: Word | None = None

    rows: Annotated[int, Field(ge=10)] = 10_000
    features: PositiveInt = 100
    density: Annotated[float, Field(gt=0, le=1)] = 0.1
    noise: Annotated[float, Field(ge=0, le=0.5)] = 0.05

    subset: PositiveInt | None = None
    context: PositiveInt = 64
    missing_values: OneOrMore[Word] = ()
    footer: NonNegativeInt | None = None
