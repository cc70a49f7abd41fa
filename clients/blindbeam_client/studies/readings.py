"""Other ways to read the paper, or to have run it, that might explain its gain of rate splitting.

A reading is a choice of channels, normalisation, contestants and score. The first of each is our own.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from blindbeam_client.arrays import Real
from blindbeam_client.channels.model import Scenario
from blindbeam_client.simulate.results import Results

_UL_SNR_DB = 10.0


@dataclass(frozen=True)
class Setting:
    """The channels, and what the base station learns of them.

    Attributes:
        scenario: Fields of `Scenario` to change.
        snr_per_array: The uplink's 10 dB is the whole array's, which makes a sample's SNR N times less.
        printed_corollary: The ECM's identity term is not divided by N.
    """

    scenario: Mapping[str, Any] = field(default_factory=dict)
    snr_per_array: bool = False
    printed_corollary: bool = False

    def experiment_fields(self, scenario: Scenario) -> dict[str, Any]:
        """The fields of the `Experiment` that tries this setting on one of the paper's cases."""
        ul_snr_db = _UL_SNR_DB - array_gain_db(scenario) if self.snr_per_array else _UL_SNR_DB
        fields = {"channels": dataclasses.replace(scenario, **self.scenario), "ul_snr_db": ul_snr_db}
        return fields | (corollary_as_printed(scenario) if self.printed_corollary else {})


class Contest(NamedTuple):
    """The requests that stand for "proposed" and "no RS"."""

    proposed: str
    no_rs: str

    @property
    def without_ecm(self) -> str:
        """The request for "proposed" without its ECM."""
        return self.proposed.replace("diagonal", "none")


def array_gain_db(scenario: Scenario) -> float:
    """What channels with unit power per element gain over channels of unit norm."""
    return 10 * math.log10(scenario.antennas)


def corollary_as_printed(scenario: Scenario) -> dict[str, Any]:
    """Experiment fields under which the service's diagonal ECM is Corollary 1 as printed.

    Told a reciprocity t and a gain g, the service takes g t times the paths' sum for the channel, and
    g^2 t^2 C + g^2 (1 - t^2) I / N for its ECM. With g t = eta and g^2 = eta^2 + N (1 - eta^2), these are the
    paper's channel and its eta^2 C + (1 - eta^2) I.
    """
    eta2 = scenario.reciprocity**2
    gain2 = eta2 + scenario.antennas * (1 - eta2)
    return {"gain_db": 10 * math.log10(gain2), "cell": {"reciprocity": math.sqrt(eta2 / gain2)}}


def _private(results: Results, name: str, snr_db: float) -> Real:
    return results.samples(name, snr_db) - results.samples(name, snr_db, "common_rate")


def _with_mean_common(results: Results, name: str, snr_db: float) -> Real:
    """As if the common stream were coded across draws, so that no one draw's weakest user limits it."""
    return _private(results, name, snr_db) + results.samples(name, snr_db, "mean_common_rate")


def _with_common_per_user(results: Results, name: str, snr_db: float) -> Real:
    """Not achievable: the one common message is credited to every user in full."""
    users = int(results.soundings()["users"])
    return _private(results, name, snr_db) + users * results.samples(name, snr_db, "common_rate")


_SCATTERED = {"centre_sine": 0.0, "sine_spread": 0.866}

SETTINGS: Mapping[str, Setting] = {
    "": Setting(),
    "user power fades": Setting({"normalise": "mean"}),
    "Corollary 1 as printed": Setting(printed_corollary=True),
    "uplink SNR per array": Setting(snr_per_array=True),
    "pilots 120 kHz apart": Setting({"pilot_spacing_hz": 120e3}),
    "Rician factor 10": Setting({"rician_factor": 10.0}),
    "users in a 30° sector": Setting({"centre_sine": 0.16}),
    "scattered paths": Setting(_SCATTERED),
    "scattered paths, uplink SNR per array": Setting(_SCATTERED, snr_per_array=True),
    "scattered paths, pilots 120 kHz apart": Setting({**_SCATTERED, "pilot_spacing_hz": 120e3}),
}
NORMALISATIONS: Mapping[str, Callable[[Scenario], float]] = {
    "": lambda scenario: 0.0,
    "unit power per element": array_gain_db,
}
CONTESTS: Mapping[str, Contest] = {
    "": Contest("rsma:diagonal", "sdma:diagonal"),
    "printed iteration": Contest("rsma:diagonal:printed", "sdma:diagonal:printed"),
    "printed iteration from MRT": Contest(
        "rsma:diagonal:printed:start=mrt", "sdma:diagonal:printed:start=mrt"
    ),
    "no RS stops after one step": Contest(
        "rsma:diagonal", "sdma:diagonal:printed:start=mrt:max_iterations=1"
    ),
    "no RS lacks the ECM": Contest("rsma:diagonal", "sdma:none"),
    "printed iteration, no RS lacks the ECM": Contest("rsma:diagonal:printed", "sdma:none:printed"),
}
SCORES: Mapping[str, Callable[[Results, str, float], Real]] = {
    "": Results.samples,
    "scored by the bound": functools.partial(Results.samples, metric="bound_rate"),
    "mean common rate": _with_mean_common,
    "common rate counted K times": _with_common_per_user,
}


class Reading(NamedTuple):
    """A key of each table above."""

    setting: str
    normalisation: str
    contest: str
    score: str

    @property
    def label(self) -> str:
        return ", ".join(filter(None, self)) or "our reading"

    @property
    def changes(self) -> int:
        """In how many of the four choices it departs from ours."""
        return sum(map(bool, self))

    @property
    def fair(self) -> bool:
        """Whether the contestants differ in the common stream alone, and are scored on the true channels."""
        proposed, no_rs = CONTESTS[self.contest]
        return not self.score and proposed.removeprefix("rsma") == no_rs.removeprefix("sdma")


READINGS = tuple(itertools.starmap(Reading, itertools.product(SETTINGS, NORMALISATIONS, CONTESTS, SCORES)))
