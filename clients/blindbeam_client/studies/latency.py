"""Section VI-C: the time that CSI feedback takes, beside the time that doing without it takes."""

import numpy as np

from blindbeam_client.channels.model import Scenario
from blindbeam_client.scoring import Interval, mean_interval
from blindbeam_client.simulate.lab import Lab
from blindbeam_client.studies.lineup import DEFAULT, LINEUP, PROPOSED
from blindbeam_client.studies.report import Claim, Plan, Report, interval_fields
from blindbeam_client.style import COLOURS, Figure
from blindbeam_client.terminal import new_table

_SNR_DB = 20
_SIZES = ((16, 8), (32, 16), (64, 32))
_METHODS = {name: LINEUP[name] for name in (DEFAULT, PROPOSED)}

# The paper's budget in ms. It charges feedback nothing for the precoder, and gives no figure for
# scheduling a sounding, for which we take that of the CSI-RS.
_PILOTS_MS = 1.0
_FEEDBACK_MS = {"scheduling the pilots": _PILOTS_MS, "the user's report": 6.0, "feedback, decoding": 2.0}


def run(lab: Lab, plan: Plan) -> Report:
    """The paper's feedback budget beside the measured time to sound every user and precode one block."""
    experiments = [
        plan.experiment(
            draws=100, channels=Scenario(antennas=n, users=k), methods=_METHODS, snrs_db=[_SNR_DB]
        )
        for n, k in _SIZES
    ]
    budget_ms = sum(_FEEDBACK_MS.values())
    bars = {"CSI feedback (the paper's budget)": _FEEDBACK_MS}
    rows, claims = [], []
    title = f"Section VI-C: ms over HTTP, against {budget_ms:g} ms with feedback"
    table = new_table("", "soundings", "precoder", "total", "saved", "% of perfect", title=title)
    for size, results in zip(_SIZES, lab.alone().run(experiments, "latency"), strict=True):
        soundings_ms = 1e3 * results.sounding_samples_s()
        for name in _METHODS:
            precoder_ms = 1e3 * results.samples(name, _SNR_DB, "round_trip_s")
            stages = {"soundings": float(np.mean(soundings_ms)), "precoder": float(np.mean(precoder_ms))}
            total = mean_interval(_PILOTS_MS + soundings_ms + precoder_ms)
            saved = Interval(budget_ms - total.mean, total.half_width)
            share = results.share(name, _SNR_DB)

            label = f"{size} {name.split()[0]}"
            bars[f"{label}: {share.mean:.0f}% of the rate"] = {"scheduling the pilots": _PILOTS_MS, **stages}
            cells = (*stages.values(), total, saved.mean, share)
            table.add_row(label, *(f"{cell:.1f}" for cell in cells))
            row = {"method": name, "snr_db": _SNR_DB, "feedback_budget_ms": budget_ms}
            row |= {f"{stage}_ms": time_ms for stage, time_ms in stages.items()}
            row |= interval_fields("total_ms", total) | interval_fields("percent_of_perfect", share)
            rows.append((results.experiment, row))
            if (size, name) == (_SIZES[-1], PROPOSED):
                claims.append(Claim(f"Section VI-C, {size}: time saved", 6, saved, unit="ms"))

    def draw(canvas: Figure) -> None:
        axes = canvas.subplots()
        left = np.zeros(len(bars))
        for colour, stage in zip(
            (COLOURS[6], COLOURS[1], COLOURS[4], COLOURS[0], COLOURS[5]),
            (*_FEEDBACK_MS, "soundings", "precoder"),
            strict=True,
        ):
            widths = [parts.get(stage, 0.0) for parts in bars.values()]
            axes.barh(list(bars), widths, left=left, color=colour, label=stage, height=0.65)
            left += widths
        axes.set_xlabel("From pilots to precoder (ms)")
        axes.invert_yaxis()
        axes.grid(axis="y", visible=False)
        canvas.legend(loc="outside upper center", ncols=5, columnspacing=1.2, handlelength=1.5)

    return Report(rows=rows, tables=[table], draw=draw, size_in=(7.2, 3.0), claims=claims)
