"""The methods that the studies compare, by their names in the paper, and how each is drawn."""

from collections.abc import Mapping
from typing import Any

from blindbeam_client.channels.model import Scenario
from blindbeam_client.simulate.methods import PERFECT
from blindbeam_client.style import COLOURS

DEFAULT = "default (structured ECM)"
PROPOSED = "proposed"
PROPOSED_BLIND = "proposed, no ECM"
FP_HFPI = "FP-HFPI"
FP_HFPI_BLIND = "FP-HFPI, no ECM"
NO_RS = "no RS"

LINEUP: Mapping[str, str] = {
    DEFAULT: "rsma:structured",
    PROPOSED: "rsma:diagonal",
    PROPOSED_BLIND: "rsma:none",
    FP_HFPI: "fp-hfpi:diagonal",
    FP_HFPI_BLIND: "fp-hfpi:none",
    NO_RS: "sdma:diagonal",
    "WMMSE": "wmmse:none",
    "RZF": "rzf:none",
    "MRT": "mrt:none",
}

# Several of these curves coincide, so the markers are hollow and differ in size. Dashes mean no ECM.
_HOLLOW = {"markerfacecolor": "none", "linewidth": 1.1}
STYLES: Mapping[str, dict[str, Any]] = {
    DEFAULT: {"color": COLOURS[0], "marker": "o"},
    PROPOSED: {"color": COLOURS[1], "marker": "s", "markersize": 7, **_HOLLOW},
    PROPOSED_BLIND: {"color": COLOURS[1], "marker": "s", "markersize": 7, "linestyle": "--", **_HOLLOW},
    FP_HFPI: {"color": COLOURS[2], "marker": "^", "markersize": 5, **_HOLLOW},
    FP_HFPI_BLIND: {"color": COLOURS[2], "marker": "^", "markersize": 5, "linestyle": "--", **_HOLLOW},
    NO_RS: {"color": COLOURS[3], "marker": "x", **_HOLLOW},
    "WMMSE": {"color": COLOURS[4], "marker": "+", "linestyle": "--", **_HOLLOW},
    "RZF": {"color": COLOURS[5], "marker": "v", "linestyle": "--", **_HOLLOW},
    "MRT": {"color": COLOURS[6], "marker": "d", "linestyle": "--", **_HOLLOW},
    PERFECT: {"color": "black", "marker": ".", "linestyle": ":"},
}

RECIPROCAL = Scenario()
NON_RECIPROCAL = Scenario(eta2_min=0.9)
