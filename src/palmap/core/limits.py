"""The largest inputs that palmap takes. docs/data.md states them for users."""

MAX_CLASSES = 64
MAX_YEARS = 128
MAX_PAIRWISE_CLASSES = 32  # 496 networks
MAX_TILE_PIXELS = 2**31 - 2  # patches are numbered in 32 bits
MAX_TABLE_BYTES = 512 * 2**20
