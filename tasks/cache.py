"""Where downloads, parsed data and compiled kernels are kept."""

import os
from pathlib import Path

import platformdirs


def cache_dir() -> Path:
    """The user's cache folder. It may not exist or be writable, and anything in it can be made again."""
    return Path(os.environ.get("PIPELINE_CACHE") or platformdirs.user_cache_dir("svrg-pipeline"))
