"""The precoders that an experiment compares: the service's, and users' own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from numpy.typing import ArrayLike

from blindbeam_client import notation
from blindbeam_client.arrays import Complex

PERFECT = "perfect CSIT"

_CHANNEL_ONLY = ("wmmse", "rzf", "mrt")
_PRINTED = {"damping": 1.0, "tolerance": 0.1, "alpha": 0.1, "keep_best": False}
_PARAMETERS = ("tolerance", "max_iterations", "damping", "alpha", "start", "keep_best", "layers")

OwnPrecoder: TypeAlias = Callable[[Complex, Complex, float], ArrayLike]
"""(channels [K, N], error covariances [K, N, N], snr_db) -> beams [K, N], or [K + 1, N] with a common one.

Beams of L layers are [K, L, N] or [K + 1, L, N].
"""


@dataclass(frozen=True)
class Method:
    """A way to ask the service for precoders.

    Attributes:
        method: The `method` of `GET /precoder`.
        ecm: Its `ecm`.
        parameters: Its other parameters, such as `tolerance`.
    """

    method: str = "rsma"
    ecm: str = "structured"
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `METHOD[:ECM][:printed][:NAME=VALUE...]`, such as `rsma:diagonal:max_iterations=5`.

        `printed` is the iteration as the paper prints it. The ECM defaults to `structured`, or to `none` for
        the methods that use no covariance.
        """
        method, parameters, words = notation.parse(text.lower(), dict.fromkeys(_PARAMETERS, str))
        ecms = [word for word in words if word != "printed"]
        ecm = ecms[-1] if ecms else "none" if method in _CHANNEL_ONLY else "structured"
        return cls(method, ecm, _PRINTED | parameters if "printed" in words else parameters)
