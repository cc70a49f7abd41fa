"""What the transmitter knows of its users' channels on one block or group of blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blindbeam.phy.numerics.lanes import WIDTH
from blindbeam.phy.numerics.types import Complexes, Integers, Reals


@dataclass(frozen=True, eq=False)
class Csit:
    """Channel estimates h and second moments R = h h^H + Phi of K users. A user receives `h @ w`.

    Get one from `estimate_downlink` or `Csit.from_channels`; the fields are laid out for the kernels.
    """

    _h: Complexes  # [K, N], both padded
    _moments: Complexes  # [K, N, N], N padded
    _steadiness: Reals  # [K], 1 less the variance of the power along h over its mean squared
    _strongest: float  # the largest trace of a moment
    _antennas: int
    _learns: bool  # whether a user's own stream counts as signal along its error too

    @classmethod
    def from_channels(cls, channels: ArrayLike, error_covariances: ArrayLike | None = None) -> "Csit":
        """Wrap channels, [K, N], with the covariances of their errors, [K, N, N]; None is exact knowledge."""
        h = np.asarray(channels, np.complex128)
        if h.ndim != 2 or not h.size:
            raise ValueError(f"channels must be [users, antennas], not of shape {h.shape}")
        moments = h[:, :, None] * h[:, None, :].conj()
        if error_covariances is not None:
            errors = np.asarray(error_covariances, np.complex128)
            if errors.shape != moments.shape:
                raise ValueError(f"error_covariances must have shape {moments.shape}, not {errors.shape}")
            moments += errors
        if not np.isfinite(moments).all():
            raise ValueError("channels and error_covariances must be finite")
        users, antennas = h.shape
        padded_h = _zero_rows(users, antennas)
        padded_moments = np.zeros((users, padded_h.shape[1], padded_h.shape[1]), np.complex128)
        padded_h[:users, :antennas], padded_moments[:, :antennas, :antennas] = h, moments
        return cls(padded_h, padded_moments, np.ones(users), largest_trace(moments), antennas, False)

    def __len__(self) -> int:
        return len(self._moments)

    @property
    def channels(self) -> Complexes:
        """[K, N]."""
        return self._h[: len(self), : self._antennas]

    @property
    def second_moments(self) -> Complexes:
        """[K, N, N], E[h h^H] of the true channels."""
        return self._moments[:, : self._antennas, : self._antennas]

    @property
    def error_covariances(self) -> Complexes:
        """[K, N, N], E[e e^H]."""
        h = self.channels
        errors = self.second_moments - h[:, :, None] * h[:, None, :].conj()
        errors[abs(errors) < 1e-13 * abs(self.second_moments)] = 0  # what the subtraction left of nothing
        return errors

    def take(self, indices: Sequence[int] | Integers) -> "Csit":
        """The knowledge of some of the users, in this order."""
        chosen = np.asarray(indices, np.int64)
        h = _zero_rows(len(chosen), self._antennas)
        h[: len(chosen)] = self._h[: len(self)][chosen]
        moments = self._moments[chosen]
        return Csit(
            h, moments, self._steadiness[chosen], largest_trace(moments), self._antennas, self._learns
        )


def largest_trace(moments: Complexes) -> float:
    """The power of the strongest user."""
    return float(moments.trace(0, 1, 2).real.max(initial=0.0))


def _zero_rows(rows: int, columns: int) -> Complexes:
    """A zero matrix with both sizes padded for the kernels."""
    return np.zeros((-(-rows // WIDTH) * WIDTH, -(-columns // WIDTH) * WIDTH), np.complex128)
