"""The baselines as methods of an experiment, and their text form."""

from dataclasses import dataclass

from blindbeam_client import notation
from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.ports import FEWEST_BLOCKS_FOR_SUBBANDS, Ports, subband_width
from blindbeam_client.baselines.type1 import Type1
from blindbeam_client.channels.site import Panel, Site

_MOST_REPORTS = 64
_OPTIONS = {  # those that take a number, and those that are a word
    "type1": (("layers", "subband", "reports"), ("resampled", "extended")),
    "etype2": (("layers", "subband", "combination", "r", "reports"), ("resampled", "extended")),
    "covariance": (("layers",), ("resampled",)),
}


@dataclass(frozen=True)
class Baseline:
    """A way to precode without the service.

    Attributes:
        method: `type1`, `etype2` or `covariance`.
        layers: The most that a user reports and gets; None is the experiment's.
        subband: Its blocks; None is the fewest that the standard allows.
        combination: eType II's paramCombination; None is 6, or 2 at four ports.
        r: eType II's precoders in a subband.
        reports: How many of a user's latest reports make its covariance.
        extended: Allow 48, 64 and 128 ports, with the codebooks of Release 19.
        resampled: Correct the uplink's covariance for the downlink's wavelength. With a codebook, use that
            beside the reports.
    """

    method: str
    layers: int | None = None
    subband: int | None = None
    combination: int | None = None
    r: int = 1
    reports: int = 1
    extended: bool = False
    resampled: bool = False

    def __post_init__(self) -> None:
        if not 1 <= self.reports <= _MOST_REPORTS:
            raise ValueError(f"{self.method}: reports must be 1 to {_MOST_REPORTS}, not {self.reports}")

    @property
    def feeds_back(self) -> bool:
        return self.method != "covariance"

    def codebook(self, site: Site) -> Type1 | EType2:
        return self.codebook_of(site.panel, site.resource_blocks)

    def codebook_of(self, panel: Panel, blocks: int) -> Type1 | EType2:
        """The codebook for an array and so many resource blocks.

        Raises:
            ValueError: The standard has none for its array or band, or not with these options.
        """
        ports = Ports.of(panel, extended=self.extended)
        if self.method == "etype2" and blocks < FEWEST_BLOCKS_FOR_SUBBANDS:
            raise ValueError(
                f"under {FEWEST_BLOCKS_FOR_SUBBANDS} resource blocks NR allows only wideband Type I reports, "
                f"and the cell has {blocks}; use type1"
            )
        width = subband_width(blocks, self.subband)
        if self.method == "type1":
            return Type1(ports, blocks, width)
        usual = 6 if ports.count > 4 else 2
        return EType2(ports, blocks, width, usual if self.combination is None else self.combination, self.r)


def parse_baseline(text: str) -> Baseline | None:
    """Read a text such as `etype2:combination=4:layers=1`. None if it names no baseline."""
    if (options := _OPTIONS.get(text.lower().partition(":")[0].strip())) is None:
        return None
    method, fields, words = notation.parse(text.lower(), dict.fromkeys(options[0], int))
    if unknown := [word for word in words if word not in options[1]]:
        raise ValueError(f"{text!r}: {unknown[0]!r} is no option of {method}; use {' or '.join(options[1])}")
    return Baseline(method, **fields | dict.fromkeys(words, True))
