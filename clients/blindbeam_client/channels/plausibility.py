"""Signs that a response file does not mean what its layout says.

A user's paths keep their angles from one band to the other, and arrive late rather than early. Arrays that
were conjugated, transposed, or made with other spacings break one of the two.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blindbeam_client.arrays import Real
from blindbeam_client.channels.site import SPEED_OF_LIGHT_M_S, Site

_USERS = 256  # more would only take longer
_OVERSAMPLING = 16
_STRETCHES = np.arange(0.7, 1.43, 0.005)  # of the downlink's angles, against what the file states
_LEAST_STRETCH = 0.025
_STANDARD_ERRORS = 3.0
_EARLY_CYCLES = (0.06, 0.45)  # a pilot step's phase at which a path counts as early, or negated as late
_LOPSIDED = 8.0
_LEVELS_APART_DB = 10.0

_Channels = NDArray[Any]


def doubts(h_ul: _Channels, h_dl: _Channels, site: Site) -> list[str]:
    """What is suspect in channels [users, frequencies, ports, antennas], each with the way to mend it."""
    step = math.ceil(len(h_ul) / _USERS)
    (h_ul, ul_db), (h_dl, dl_db) = (_levelled(band[::step]) for band in (h_ul, h_dl))
    found = _geometry_doubts(h_ul, h_dl, site)
    if abs(apart_db := float(np.median(dl_db - ul_db))) > _LEVELS_APART_DB:
        found.append(
            f"h_dl is {abs(apart_db):.0f} dB {'above' if apart_db > 0 else 'below'} h_ul, which shifts every "
            "downlink SNR by as much; if one band was normalised, scale the other by the same factor"
        )
    return found


def _geometry_doubts(h_ul: _Channels, h_dl: _Channels, site: Site) -> list[str]:
    ul_angles, dl_angles = (_angle_spectra(band, site) for band in (h_ul, h_dl))
    dl_spacing_m = site.dl_element_spacing_m or site.element_spacing_m
    stated = site.dl_carrier_hz * dl_spacing_m / (site.ul_carrier_hz * site.element_spacing_m)
    as_stated = _likeness(ul_angles, dl_angles, stated)

    if h_ul.shape == h_dl.shape and _transposed(h_ul, h_dl, site):
        return [
            f"the last axis of h_ul, read as {h_ul.shape[-1]} antennas, behaves like frequency; if the "
            "antennas come first, set axes to user,antenna,pilot, in the file or with --axes"
        ]
    found = []
    early = {name: _lateness(band, 1) < 1 / _LOPSIDED for name, band in (("h_ul", h_ul), ("h_dl", h_dl))}
    sign = -1 if _clearly_above(_likeness(ul_angles, dl_angles, -stated), as_stated) else 1
    if sign < 0:
        found.append(
            f"the angles of h_dl mirror those of h_ul: {'h_ul' if early['h_ul'] else 'h_dl'} is probably "
            "conjugated, or lists its antennas backwards; a user receives h_dl @ w, with no conjugate"
        )
    elif early["h_ul"]:
        found.append(
            "the paths of h_ul arrive before time zero: the channels are probably conjugated, or their "
            "frequencies run downwards; a delay tau must turn the phase by -2 pi f tau"
        )

    likeness = np.array([_likeness(ul_angles, dl_angles, sign * stated * each) for each in _STRETCHES])
    best = int(likeness.mean(axis=1).argmax())
    stretch, unstretched = float(_STRETCHES[best]), _likeness(ul_angles, dl_angles, sign * stated)
    if abs(stretch - 1) > _LEAST_STRETCH and _clearly_above(likeness[best], unstretched):
        found.append(_spacing_doubt(site, dl_spacing_m, stretch, stated))
    return found


def _spacing_doubt(site: Site, dl_spacing_m: float, stretch: float, stated: float) -> str:
    if abs(stretch * stated - 1) < min(_LEAST_STRETCH, abs(stretch - 1) / 2):
        wavelengths = site.element_spacing_m * site.ul_carrier_hz / SPEED_OF_LIGHT_M_S
        cause = f"{wavelengths:.2g} wavelengths apart at each carrier, as when a tool is run once a band"
        spacing_m = dl_spacing_m / stated
    else:
        cause = f"spaced {stretch:.2f} times as stated downlink, or a carrier is wrong"
        spacing_m = dl_spacing_m * stretch
    return (
        f"the angles of h_dl do not match those of h_ul: the elements seem to be {cause}; "
        f"set dl_element_spacing_m to {spacing_m:.5g}, in the file or with --dl-element-spacing-m"
    )


def _transposed(h_ul: _Channels, h_dl: _Channels, site: Site) -> bool:
    """Whether the antenna axis holds frequencies, given that the bands have one shape."""
    step_ratio = site.rb_spacing_hz / site.pilot_spacing_hz
    carrier_ratio = site.dl_carrier_hz / site.ul_carrier_hz
    spectra = {axis: (_spectra(h_ul, axis), _spectra(h_dl, axis)) for axis in (1, 3)}

    def likeness(frequency_axis: int, antenna_axis: int) -> Real:
        by_angle = (_likeness(*spectra[antenna_axis], ratio) for ratio in (carrier_ratio, 1.0))
        return (_likeness(*spectra[frequency_axis], step_ratio) + max(by_angle, key=np.sum)) / 2

    as_read, swapped = likeness(1, 3), likeness(3, 1)
    if _clearly_above(as_read, swapped) or _clearly_above(swapped, as_read):
        return bool(swapped.mean() > as_read.mean())
    # Both axes scale alike. But users stand on both sides of broadside, while delays have one sign.
    return _lateness(h_ul, 3) > _LOPSIDED and _lateness(h_ul, 1) < _LOPSIDED / 2


def _levelled(channels: _Channels) -> tuple[_Channels, Real]:
    """Each user's channels at a peak of 1, and its mean power in dB."""
    peaks = np.abs(channels).max(axis=(1, 2, 3))
    levelled = channels / peaks[:, None, None, None]
    return levelled, 20 * np.log10(peaks) + 10 * np.log10(np.mean(np.abs(levelled) ** 2, axis=(1, 2, 3)))


def _angle_spectra(channels: _Channels, site: Site) -> Real:
    """Each user's spectrum along the columns or, on a panel of one column, the rows."""
    return _spectra(site.panel.arrange(channels), -2 if site.panel.columns > 1 else -1)


def _spectra(channels: _Channels, axis: int) -> Real:
    """Each user's power against the cycles, 0 to 1, by which the phase falls per step of an axis."""
    length = channels.shape[axis]
    series = np.moveaxis(channels, axis, -1).reshape(len(channels), -1, length)
    powers = np.array([np.sum(np.abs(np.fft.fft(user, 2 * length)) ** 2, axis=0) for user in series])
    lags = np.fft.ifft(powers)[:, :length]
    spectra = 2 * np.fft.ifft(lags, _OVERSAMPLING * length, norm="forward").real - lags[:, :1].real
    return np.asarray(np.maximum(spectra, 0) / spectra.sum(axis=1, keepdims=True))


def _likeness(uplink: Real, downlink: Real, ratio: float) -> Real:
    """Per user, 0 to 1: how well the uplink's spectrum at x cycles matches the downlink's at ratio * x."""
    bins = downlink.shape[1]
    below, beyond = np.divmod(np.fft.fftfreq(uplink.shape[1]) * ratio * bins, 1)
    index = below.astype(int)
    seen = (1 - beyond) * downlink[:, index % bins] + beyond * downlink[:, (index + 1) % bins]
    norms = np.linalg.norm(uplink, axis=1) * np.linalg.norm(seen, axis=1)
    return np.asarray(np.sum(uplink * seen, axis=1) / np.maximum(norms, 1e-300))


def _clearly_above(one: Real, other: Real) -> bool:
    """Whether one likeness closes a good part of another's gap to 1, by more than chance among the users."""
    gain = one - other
    error = gain.std(ddof=1) / math.sqrt(len(gain)) if len(gain) > 1 else math.inf
    return bool(gain.mean() > max(_STANDARD_ERRORS * error, 0.2 * (1 - other.mean()), 0.005))


def _lateness(channels: _Channels, axis: int) -> float:
    """Taking an axis for frequency, the power that arrives late over that which arrives as much too early."""
    spectrum = _spectra(channels, axis).mean(axis=0)
    cycles = np.fft.fftfreq(len(spectrum))
    late, early = (
        spectrum[(side > _EARLY_CYCLES[0]) & (side < _EARLY_CYCLES[1])] for side in (cycles, -cycles)
    )
    return float((late.sum() + 0.01) / (early.sum() + 0.01))
