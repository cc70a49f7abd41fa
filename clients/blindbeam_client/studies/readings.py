"""Other ways to read the paper, or to have run it, that might explain its gain of rate splitting."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from blindbeam_client.arrays import Real
from blindbeam_client.channels.model import Scenario
from blindbeam_client.simulate.results import Results

RSMA, SDMA = "proposed", "no RS"


@dataclass(frozen=True)
class Reading:
    """One change, or a few, from our own reading of the paper.

    Attributes:
        rsma: The method that stands for "proposed", like `sdma` for "no RS".
        scenario: Fields of `Scenario` to change.
        ul_snr_db: The uplink's SNR per sample.
        snr_per_array: That SNR is the whole array's, which makes a sample's N times less.
        unit_elements: Each element of a channel has unit power, which makes the downlink N times stronger.
        printed_corollary: The ECM's identity term is not divided by N.
        score: On the true channels; by the paper's bound with the diagonal ECM; or on the true channels
            with the users' mean common rate in place of the least, as an ergodic code would achieve.
    """

    label: str
    rsma: str = "rsma:diagonal"
    sdma: str = "sdma:diagonal"
    scenario: Mapping[str, Any] = field(default_factory=dict)
    ul_snr_db: float = 10.0
    snr_per_array: bool = False
    unit_elements: bool = False
    printed_corollary: bool = False
    score: Literal["true", "bound", "mean common"] = "true"

    def experiment_fields(self, scenario: Scenario, snr_db: float) -> dict[str, Any]:
        """The fields of the `Experiment` that tries this reading on one of the paper's cases."""
        array_db = 10 * math.log10(scenario.antennas)
        fields: dict[str, Any] = {
            "channels": dataclasses.replace(scenario, **self.scenario),
            "methods": {RSMA: self.rsma, SDMA: self.sdma},
            "snrs_db": [snr_db + array_db if self.unit_elements else snr_db],
            "ul_snr_db": self.ul_snr_db - array_db if self.snr_per_array else self.ul_snr_db,
            "bound": self.score == "bound",
            "own_ecm": "diagonal",
        }
        return fields | (corollary_as_printed(fields["channels"]) if self.printed_corollary else {})

    def scores(self, results: Results, name: str) -> Real:
        """One method's score on each draw."""
        (snr_db,) = results.experiment.snrs_db
        if self.score == "bound":
            return results.samples(name, snr_db, "bound_rate")
        rates = results.samples(name, snr_db)
        if self.score == "true":
            return rates
        least, mean = (results.samples(name, snr_db, m) for m in ("common_rate", "mean_common_rate"))
        return rates - least + mean


def corollary_as_printed(scenario: Scenario) -> dict[str, Any]:
    """Experiment fields under which the service's diagonal ECM is Corollary 1 as printed.

    Told a reciprocity t and a gain g, the service takes g t times the paths' sum for the channel, and
    g^2 t^2 C + g^2 (1 - t^2) I / N for its ECM. With g t = eta and g^2 = eta^2 + N (1 - eta^2), these are the
    paper's channel and its eta^2 C + (1 - eta^2) I.
    """
    eta2 = scenario.reciprocity**2
    gain2 = eta2 + scenario.antennas * (1 - eta2)
    return {"gain_db": 10 * math.log10(gain2), "cell": {"reciprocity": math.sqrt(eta2 / gain2)}}


def _both(suffix: str) -> dict[str, Any]:
    return {"rsma": f"rsma:diagonal:{suffix}", "sdma": f"sdma:diagonal:{suffix}"}


READINGS = (
    Reading("our reading"),
    Reading("user power fades", scenario={"normalise": "mean"}),
    Reading("unit power per element", unit_elements=True),
    Reading("uplink SNR per array", snr_per_array=True),
    Reading("scored by the bound", score="bound"),
    Reading("mean common rate", score="mean common"),
    Reading("Corollary 1 as printed", printed_corollary=True),
    Reading("printed iteration", **_both("printed")),
    Reading("MRT start", **_both("start=mrt")),
    Reading("printed iteration, MRT start", **_both("printed:start=mrt")),
    Reading("3 steps from MRT", **_both("printed:start=mrt:max_iterations=3")),
    Reading("no RS alone stops early", sdma="sdma:diagonal:printed:start=mrt"),
    Reading("no RS without the ECM", sdma="sdma:none"),
    Reading("scattered paths", scenario={"centre_sine": 0.0, "sine_spread": 0.866}),
    Reading("users in one 30° sector", scenario={"centre_sine": 0.16}),
    Reading("Rician factor 10", scenario={"rician_factor": 10.0}),
    Reading("pilots 30 kHz apart", scenario={"pilot_spacing_hz": 30e3}),
)
