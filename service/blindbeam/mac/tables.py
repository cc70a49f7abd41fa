"""Tables are NumPy record arrays, which kernels can work on and the store can keep as they are."""

import numpy as np
from numpy.typing import NDArray

Table = NDArray[np.void]

NOBODY = -1
"""In place of a row."""

KEPT_PLANS = 32
"""How many plans can be asked for again and acknowledged: NR's largest count of HARQ processes."""

COMMON, PRIVATE = 0, 1
"""The order of the two streams wherever an array holds both."""
