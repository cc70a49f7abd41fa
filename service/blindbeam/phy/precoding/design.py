"""The entry to precoding: a `Csit` in, `Precoders` out."""

from dataclasses import dataclass

import numpy as np

from blindbeam.numerics.types import Complexes, Integers, Reals
from blindbeam.phy.csit import Csit, Layers
from blindbeam.phy.precoding.methods import METHODS
from blindbeam.phy.precoding.problem import PrecoderOptions, Problem, Solution
from blindbeam.phy.precoding.rates import Rates, expected_rates, noise_level


@dataclass(frozen=True, eq=False)
class Precoders:
    """One block's precoders.

    Attributes:
        beams: [K + 1, N] or, for two layers, [K + 1, 2, N]; of squared norm 1 at most. Row 0 is the common
            precoder. What is not sent is zero.
        predicted: What they should achieve, given the error covariances. A user's layers are summed.
        iterations: Of all runs together.
        converged: Whether the run that gave the beams met its tolerance.
    """

    beams: Complexes
    predicted: Rates
    iterations: int
    converged: bool


_DEFAULTS = PrecoderOptions()


def precode(
    csit: Csit, snr_db: float, method: str = "rsma", options: PrecoderOptions = _DEFAULTS
) -> Precoders:
    """Design precoders: a stream arrives at an SNR of `10 ** (snr_db / 10) * abs(h @ w) ** 2`.

    Raises:
        ValueError: The method is unknown, or the weights are not one per user.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    row, known, layers = METHODS[method], csit._statistics, csit._layers
    weights, common_weight, counts = _weights(options, len(csit)), 1.0, [1]
    noise = noise_level(known, snr_db)
    if layers:
        counts = known.receivers[:, 1].tolist()
        weights = weights[layers.owners] * counts
        largest = max(weights.tolist())
        weights, common_weight = weights / largest, min(counts) / largest
    problem = Problem(
        (Csit(known) if layers else csit) if row.uses_ecm else Csit.from_channels(csit.channels),
        noise,
        weights,
        common_weight,
        max(counts),
        row.tolerance if options.tolerance is None else float(options.tolerance),
        int(options.max_iterations or row.max_iterations),
        options,
    )
    return _completed(row.solve(problem), csit, noise, method)


def precoders_of(csit: Csit, private: Complexes, snr_db: float) -> Precoders:
    """Those with these private beams, one for each stream of `csit`, and no common one."""
    return _completed(Solution(private), csit, noise_level(csit._statistics, snr_db), "the caller")


def _completed(solution: Solution, csit: Csit, noise: float, author: str) -> Precoders:
    """The streams' beams with a common one and their rates, on the users' layers."""
    (beams, iterations, converged, predicted), known, layers = solution, csit._statistics, csit._layers
    if predicted is None:
        shape = len(known.moments) + 1, known.antennas
        if beams.shape == csit.channels.shape:
            beams = np.vstack([np.zeros(known.antennas), beams])
        if beams.shape != shape:
            raise ValueError(f"{author} gave beams of shape {beams.shape}, not {shape}")
        beams = np.ascontiguousarray(beams, np.complex128)
        predicted = expected_rates(known, noise, beams)
    if layers:
        beams, predicted = _on_layers(beams, layers), _by_user(predicted, layers, known.receivers[:, 1])
    return Precoders(beams, predicted, iterations, converged)


def _weights(options: PrecoderOptions, users: int) -> Reals:
    if options.weights is None:
        return np.array([1.0] * users)
    if len(options.weights) != users:
        raise ValueError(f"{len(options.weights)} weights were given for {users} users; send one for each")
    return np.array(options.weights, np.float64) / max(options.weights)


def _on_layers(beams: Complexes, layers: Layers) -> Complexes:
    """The streams' beams as [K + 1, 2, N]."""
    out = (layers.mixes[..., None] * beams[layers.sources][:, :, None]).reshape(len(layers.sources), 2, -1)
    if layers.places is not None:
        out = out.take(layers.places, axis=-1)
    if layers.calibration is not None:
        out *= layers.calibration
        out *= np.linalg.norm(beams) / (np.linalg.norm(out) or 1.0)
    return out


def _by_user(rates: Rates, layers: Layers, counts: Integers) -> Rates:
    """From the rates of one layer of each stream. A user decodes the common stream on its first."""
    common = min(counts.tolist())
    private = np.bincount(layers.owners, rates.private_rates * counts).astype(np.float64, copy=False)
    return Rates(common * rates.common_rates[layers.sources[1:, 0] - 1], common * rates.common_rate, private)
