"""The config key `report` of `tune`."""

from pydantic import StrictBool

from pipeline.config.composition import Config
from pipeline.config.parsing import parse


def wants_page(config: Config) -> bool:
    """Check the key `report`, and return whether the study is to get a page."""
    return parse(StrictBool, config["report"], "report")
