"""Type aliases."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]  # always float64
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# A kernel passes NumPy scalars for literals, each of which numba would compile anew.
Index: TypeAlias = int | np.int64
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
