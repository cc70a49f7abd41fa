"""One user's periodic eType II reports, and what a base station makes of their history."""

from typing import NamedTuple

import numpy as np

from blindbeam_client.arrays import Complex, Real
from blindbeam_client.baselines.belief import near
from blindbeam_client.baselines.etype2 import EType2
from blindbeam_client.baselines.ports import Ports
from blindbeam_client.baselines.reports import Report, denoised, make_report
from blindbeam_client.channels.model import complex_normal

_INTERFERENCE_STEP = 0.25  # the weight of the newest measurement
_MEMORY = 20  # reports
_SECOND_LAYER = 0.02  # the share of the first layer's power under which rank 1 is reported
_MOST_TRUST = 0.97


class Csi(NamedTuple):
    """A report, and the noise and interference that its CQI stands for, over the noise."""

    report: Report
    disturbance: float


class Reporter:
    """The phone's side."""

    def __init__(self, codebook: EType2, most_layers: int) -> None:
        self._codebook, self._most_layers = codebook, most_layers
        self._interference: float | None = None

    def measure(self, channels: Complex, interference: float, rng: np.random.Generator) -> Csi:
        """From channels in units of the noise, [blocks, antennas, ports]. No cell disturbs the pilots."""
        before = interference if self._interference is None else self._interference
        self._interference = before + _INTERFERENCE_STEP * (interference - before)
        estimate, rank = denoised(channels + complex_normal(rng, channels.shape), 1.0), 1
        if min(self._most_layers, channels.shape[1]) > 1:
            *_, second, first = np.linalg.eigvalsh(estimate @ estimate.conj().mT).mean(axis=0)
            rank += bool(second > max(_SECOND_LAYER * first, 1 + self._interference))
        return Csi(make_report(self._codebook, estimate, rank), 1 + self._interference)


class Tracker:
    """The base station's side.

    Attributes:
        trust: The share of a report that will still hold at the next, as judged by the earlier ones.
    """

    def __init__(self, first: Csi, ports: Ports, antennas: int) -> None:
        self._ports, self._missed_weight = ports, min(2 / antennas, 1)  # More antennas reject more.
        self.latest, self._spread, self._count = first, _spread(first.report), 1
        self._kept, self._by_chance = 0.8, 0.0

    def take(self, csi: Csi) -> None:
        old, new, self._count = self.latest.report.directions, csi.report, self._count + 1
        step, weights = 1 / min(self._count, _MEMORY), new.layer_powers / (new.layer_powers.sum() or 1)
        kept = np.sum(weights * np.sum(abs(new.directions.conj() @ old.mT) ** 2, axis=2))
        by_chance = np.vecdot(old, old @ self._spread.T).real.sum(axis=1).mean()
        self._kept += step * (kept - self._kept)
        self._by_chance += step * (by_chance - self._by_chance)
        self.latest, self._spread = csi, self._spread + step * (_spread(new) - self._spread)

    @property
    def trust(self) -> float:
        return float(
            np.clip((self._kept - self._by_chance) / max(1 - self._by_chance, 0.05), 0.02, _MOST_TRUST)
        )

    def trust_at(self, age: float) -> float:
        """That of a younger report, by its age in periods. As in Clarke's model, it falls with the square."""
        return float(min(self.trust ** min(age, 1) ** 2, _MOST_TRUST))

    def rest(self, trust: float) -> Complex:
        """What will not hold of a report, and what it missed, over the reported power, [N, N]."""
        report = self.latest.report
        missed = (report.powers.sum() / (report.layer_powers.sum() or 1) - 1) * self._missed_weight
        return (1 - trust) * self._spread + max(missed, 0.01) * near(self._spread, self._ports)

    @property
    def snrs(self) -> Real:
        """Each layer's on each subband, with the cell's whole power, [T, rank]."""
        return self.latest.report.layer_powers / self.latest.disturbance


def _spread(report: Report) -> Complex:
    """The mean of v v^H over the band, weighted by power."""
    shares = report.layer_powers / (report.layer_powers.sum() or 1)
    rows = (report.directions * np.sqrt(shares)[..., None]).reshape(shares.size, -1)
    return np.asarray(rows.T @ rows.conj())
