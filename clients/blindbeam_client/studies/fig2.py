"""Fig. 2: sum spectral efficiency against SNR at 32 antennas and 16 users."""

from collections.abc import Sequence

from blindbeam_client.channels.model import Scenario
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.simulate.plots import draw_rates
from blindbeam_client.simulate.results import Results
from blindbeam_client.studies import lineup
from blindbeam_client.studies.lineup import FP_HFPI, FP_HFPI_BLIND, NO_RS, PROPOSED, PROPOSED_BLIND
from blindbeam_client.studies.report import Claim, Plan, Report, rows_of
from blindbeam_client.style import Figure

_SNRS_DB = (0, 10, 20, 30, 40)

# The proposal's published gains in percent: over no RS in Fig. 2a, and over each rival at 40 dB in Fig. 2b.
PUBLISHED_2A = 15.8
PUBLISHED_2B = {NO_RS: 22.7, FP_HFPI: 9.0, FP_HFPI_BLIND: 23.2, PROPOSED_BLIND: 21.1}


def run_reciprocal(lab: Lab, plan: Plan) -> Report:
    """Sum SE against SNR, with the same path gains in both bands."""
    results = _sweep(lab, plan, lineup.RECIPROCAL, "fig2a")
    best = max((results.gain(PROPOSED, NO_RS, snr_db) for snr_db in _SNRS_DB), key=lambda gain: gain.mean)
    return _report(
        results, "Fig. 2a", [Claim("Fig. 2a: proposed over no RS, at the best SNR", PUBLISHED_2A, best)]
    )


def run_non_reciprocal(lab: Lab, plan: Plan) -> Report:
    """Sum SE against SNR, with each path's eta squared uniform in 0.9 to 1."""
    results = _sweep(lab, plan, lineup.NON_RECIPROCAL, "fig2b")
    claims = [
        Claim(f"Fig. 2b, 40 dB: proposed over {rival}", gain, results.gain(PROPOSED, rival, 40))
        for rival, gain in PUBLISHED_2B.items()
    ]
    return _report(results, "Fig. 2b", claims)


def _sweep(lab: Lab, plan: Plan, scenario: Scenario, label: str) -> Results:
    experiment = plan.experiment(draws=200, channels=scenario, methods=lineup.LINEUP, snrs_db=_SNRS_DB)
    return lab.run([experiment], label)[0]


def _report(results: Results, title: str, claims: Sequence[Claim]) -> Report:
    def draw(canvas: Figure) -> None:
        axes = canvas.subplots()
        draw_rates(axes, results, lineup.STYLES)
        axes.set_xticks(_SNRS_DB)
        axes.legend()

    table = results.rate_table(f"{title}: bit/s/Hz (% of perfect CSIT)")
    return Report(rows=rows_of([results]), tables=[table], draw=draw, size_in=(5.5, 4.2), claims=claims)
