"""How large an input may be. Readers check what a header claims before they allocate or inflate."""

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from blindbeam.errors import Invalid, TooLarge

Array = NDArray[Any]

MIN_PILOTS = 8
MAX_PILOTS = 4096
MAX_PORTS = 4
MAX_SAMPLES = 2**19
"""Complex samples in one sounding, over all its ports."""
MAX_BODY_BYTES = 32 * 2**20
"""The size of a body, and of the array that a compressed one unpacks to."""
MAX_BODY_SAMPLES = 2**21
"""Complex samples in one body, over all its users and ports."""
MAX_AXES = 12
MAX_VARIABLES = 1024
MAX_DEPTH = 4
"""Of structs, cells and groups within each other."""


def check_claim(shape: Sequence[int], *, is_complex: bool, what: str) -> None:
    """Refuse an array by its shape alone. One that passes takes at most `MAX_BODY_BYTES` as doubles."""
    if len(shape) > MAX_AXES:
        raise Invalid(f"{what} has {len(shape)} axes; send [pilots, antennas]")
    if min(shape, default=1) < 1:
        raise Invalid(f"{what} has shape {list(shape)}, which holds no samples; send [pilots, antennas]")
    if math.prod(shape) > MAX_BODY_SAMPLES * (1 if is_complex else 2):
        raise TooLarge(
            f"{what} has shape {list(shape)}, which is too large: "
            f"a sounding holds at most {MAX_SAMPLES} samples, and a request {MAX_BODY_SAMPLES}"
        )
