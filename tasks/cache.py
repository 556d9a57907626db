"""The cache folder, which holds downloads, parsed data and compiled kernels."""

import os
from pathlib import Path

import platformdirs


def cache_dir() -> Path:
    """Return $PIPELINE_CACHE, or else the user's cache folder for this project.

    The folder may not exist or be writable, and anything in it can be made again.
    """
    return Path(os.environ.get("PIPELINE_CACHE") or platformdirs.user_cache_dir("svrg-pipeline"))
