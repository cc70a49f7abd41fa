"""The precoders that an experiment compares: the service's, and users' own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from numpy.typing import ArrayLike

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
        method, *rest = (part.strip() for part in text.lower().split(":"))
        ecm = "none" if method in _CHANNEL_ONLY else "structured"
        parameters: dict[str, Any] = {}
        for part in rest:
            name, equals, value = part.partition("=")
            if part == "printed":
                parameters = _PRINTED | parameters
            elif not equals:
                ecm = part
            elif name in _PARAMETERS:
                parameters[name] = value
            else:
                raise ValueError(f"{text!r}: {name} is no parameter; use one of {', '.join(_PARAMETERS)}")
        return cls(method, ecm, parameters)
