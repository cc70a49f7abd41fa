"""Tables are NumPy record arrays, which kernels can work on and the store can keep as they are."""

import numpy as np
from numpy.typing import NDArray

from blindbeam.numerics.types import Flags, Integers

Table = NDArray[np.void]

NOBODY = -1
"""In place of a row."""

KEPT_PLANS = 32
"""How many plans can be asked for again and acknowledged: NR's largest count of HARQ processes."""

COMMON, PRIVATE = 0, 1
"""The order of the two streams wherever an array holds both."""


# NumPy handles records field by field, which would take a good part of a slot. These handle their bytes.


def take(table: Table, rows: Flags | Integers) -> Table:
    return table.view(np.uint8).reshape(len(table), table.itemsize)[rows].ravel().view(table.dtype)


def blank(rows: int, dtype: np.dtype[np.void]) -> Table:
    return np.frombuffer(bytearray(rows * dtype.itemsize), dtype)


def join(*tables: Table) -> Table:
    return np.frombuffer(bytearray().join([table.tobytes() for table in tables]), tables[0].dtype)
