"""Sizes beyond which input is refused before anything is allocated for it."""

MAX_FEATURES = 100_000_000
MAX_NONZEROS = 2**31 - 1  # the engines index with int32
MAX_LINE_BYTES = 64 * 2**20
MAX_CATEGORIES = 100_000
MAX_DOWNLOAD_BYTES = 2**30

# Compressed data may expand to FREE_BYTES at any ratio, and past that at MAX_EXPANSION at most.
FREE_BYTES = 128 * 2**20
MAX_EXPANSION = 500
MAX_EXPANDED_BYTES = 32 * 2**30
