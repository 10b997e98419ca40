"""Limits, well above real use, past which a model is refused before anything large is built."""

MAX_RANDOM_EFFECTS = 60
MAX_CAUSES = 20
MAX_COLUMNS = 300  # of one design matrix
MAX_STRATA = 2000
MAX_TABLE_BYTES = 16 * 2**30  # of the per-subject cross-products
