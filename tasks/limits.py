"""Sizes beyond which input is refused before anything is allocated for it."""

# Every trial keeps a weight per feature, so past FREE_FEATURES the width must be in proportion to the data.
FREE_FEATURES = 2**22
MAX_FEATURES_PER_VALUE = 100
MAX_FEATURES = 100_000_000

MAX_NONZEROS = 2**31 - 1  # the engines index with int32
MAX_LINE_BYTES = 64 * 2**20  # of one line in a text file
MAX_CATEGORIES = 100_000  # different values of one text column, or classes of a torch data set
MAX_SOFTMAX_CLASSES = 256
MAX_CELLS = 50_000_000  # of a workbook or an ARFF file, where a few bytes can stand for many
MAX_DOWNLOAD_BYTES = 2**30

# Compressed data may expand to FREE_BYTES at any ratio, and past that at MAX_EXPANSION at most.
FREE_BYTES = 32 * 2**20
MAX_EXPANSION = 500
MAX_EXPANDED_BYTES = 32 * 2**30
