"""Pilots that are not the channel's: a DC spike, narrowband interference, guards that hold noise."""

import math

import numpy as np

from blindbeam.inputs.diagnosis.case import Case, Finding
from blindbeam.inputs.diagnosis.continuity import seam_level
from blindbeam.inputs.limits import Array
from blindbeam.inputs.wording import runs

_LOUD, _SILENT = 4.0, 0.15  # of the power of an ordinary pilot
_MOST_SHARE = 0.45


def check(case: Case) -> Finding | None:
    """Leave out the pilots that follow from neither side, if the rest then fit much better."""
    if not case.doubts_pilots:
        return None
    level = seam_level(case.width)
    if case.continuity.seams.max() < level and not case.has_a_loud_pilot:
        return None
    suspects = _suspects(case, level)
    trial = _without(case, suspects)
    if trial is None or not trial.is_better_than(case):
        return None
    # The paths of the rest tell more sharply than a pilot's neighbours do.
    outliers = _misfits(case, trial, suspects, level)
    if not np.array_equal(outliers, suspects):
        trial = _without(case, outliers)
    if trial is None or not trial.is_better_than(case):
        return None
    return Finding(
        f"outlying pilots were left out: {runs(case.as_sent(np.flatnonzero(outliers)))}. They do not fit the "
        "channel on the others, as with a DC spike, interference or a guard band; send zeros in their place",
        trial,
    )


def _suspects(case: Case, level: float) -> Array:
    powers, errors = case.powers, case.continuity.errors.min(axis=0)
    live = powers > 0
    unpredicted = (errors > level * case.continuity.typical) & (errors < math.inf)
    if case.continuity.seams.max() < level and not unpredicted.any():  # the peak of a fading channel
        return np.asarray(unpredicted)
    ordinary = np.median(powers[live])
    return np.asarray(live & (unpredicted | (powers < _SILENT * ordinary) | (powers > _LOUD * ordinary)))


def _without(case: Case, pilots: Array) -> Case | None:
    if not 0 < np.count_nonzero(pilots) <= _MOST_SHARE * case.live_pilots:
        return None
    samples = case.samples.copy()
    samples[np.array(case.comb)[pilots]] = 0
    return case.retried(samples)


def _misfits(case: Case, trial: Case, suspects: Array, level: float) -> Array:
    """The pilots far from a fit of the trial's delays to the unsuspected ones."""
    columns, live = case.columns, case.powers > 0
    turns = np.outer(np.arange(len(live)), trial.estimate.delays_s * case.spacing_hz)
    basis, kept = np.exp(-2j * np.pi * turns), live & ~suspects
    gram = basis[kept].conj().T @ basis[kept]
    gains = np.linalg.solve(gram + 1e-3 * len(live) * np.eye(len(gram)), basis[kept].conj().T @ columns[kept])
    errors = np.mean(abs(columns - basis @ gains) ** 2, axis=1)
    usual = np.median(errors[kept]) + 0.01 * np.mean(abs(columns[kept]) ** 2)
    return np.asarray(live & (errors > np.where(suspects, 1, 3) * level * usual))
