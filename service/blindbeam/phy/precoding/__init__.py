"""Precoding methods, by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from blindbeam.phy.csit import Csit
from blindbeam.phy.numerics.types import Complexes
from blindbeam.phy.precoding.fp_hfpi import MAX_PASSES, fp_hfpi
from blindbeam.phy.precoding.gpi import rsma, sdma
from blindbeam.phy.precoding.linear import mrt, rzf
from blindbeam.phy.precoding.problem import PrecoderOptions, Problem, Solution
from blindbeam.phy.precoding.wmmse import wmmse
from blindbeam.phy.rates import Rates, expected_rates
from blindbeam.phy.reception import make_link


@dataclass(frozen=True)
class Method:
    """A row of `METHODS`.

    Attributes:
        uses_ecm: False if the method sees only the channel vectors.
        tolerance: Its default.
        max_iterations: Its default; 0 for a closed form.
        step_cost: The most that an iteration costs, relative to a step of the power iteration.
    """

    solve: Callable[[Problem], Solution]
    uses_ecm: bool
    tolerance: float = 0.0
    max_iterations: int = 0
    step_cost: float = 0.0

    @property
    def optimises(self) -> bool:
        """Whether it iterates, and so heeds the weights and the other options."""
        return self.max_iterations > 0


METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "rsma": Method(rsma, True, 0.015, 60, 2.0),
        "sdma": Method(sdma, True, 0.015, 60, 0.7),
        "fp-hfpi": Method(fp_hfpi, True, 1e-3, 300, MAX_PASSES),
        "wmmse": Method(wmmse, False, 1e-4, 500, 0.5),
        "rzf": Method(rzf, False),
        "mrt": Method(mrt, False),
    }
)


@dataclass(frozen=True, eq=False)
class Precoders:
    """One block's precoders.

    Attributes:
        beams: [K + 1, N], of squared norm 1 at most. Row 0 is the common precoder, zero if there is none.
        predicted: What they should achieve, given the error covariances.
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
    row, users = METHODS[method], len(csit)
    if options.weights is None:
        weights = np.array([1.0] * users)
    elif len(options.weights) == users:
        weights = np.array(options.weights, np.float64) / max(options.weights)
    else:
        raise ValueError(f"{len(options.weights)} weights were given for {users} users; send one for each")
    link = make_link(csit, snr_db)
    solution = row.solve(
        Problem(
            link if row.uses_ecm else make_link(Csit.from_channels(csit.channels), snr_db),
            weights,
            row.tolerance if options.tolerance is None else float(options.tolerance),
            int(options.max_iterations or row.max_iterations),
            options,
        )
    )
    beams = np.ascontiguousarray(solution.w[: users + 1, : csit._antennas])
    predicted = solution.predicted or expected_rates(link, solution.w)
    return Precoders(beams, predicted, solution.iterations, solution.converged)
