"""Ours: which streams are designed for users with several antennas. The paper's users have one.

A *stream* is what a method takes for a user: one channel, one second moment, one beam. There are two ways to
make streams of a user's antennas.

**By polarisation**, where the phases do not reach the downlink. Nobody then knows how the polarisations mix,
but a user with two antennas undoes that itself. One beam is designed on the elements, for the mean moment of
all pairs, and is sent on each polarisation as a layer.

**By eigenmode**, where they do, or are taken to, or there is one polarisation. Each layer is a stream of its
own, on all antennas, as the user would hear it through a left singular vector of its channel.
"""

import functools
from collections.abc import Sequence

import numpy as np

from blindbeam.phy import layout
from blindbeam.phy.cell import Cell
from blindbeam.phy.csit import Layers
from blindbeam.phy.downlink.target import EVERY_PAIR, EVERY_PORT
from blindbeam.phy.numerics.types import Complexes, Integers
from blindbeam.phy.paths import PathEstimate

_COHERENT = 0.9  # the given reciprocity from which eigenmodes are used

Stream = tuple[int, int, int, int]
"""Its user; what it stands for, as in `target`; the antennas that hear it; and how many layers it becomes."""


def choose_streams(
    estimates: Sequence[PathEstimate], cell: Cell, layers: int, structured: bool
) -> list[Stream]:
    """The streams to design, in the order of their users."""
    coherent = [not structured or e._header(layout.GIVEN_ETA) >= _COHERENT for e in estimates]
    if layers == 2 and cell.panel.polarizations == 2 and not all(coherent):
        antennas = [estimate.receive_antennas for estimate in estimates]
        if max(antennas) > 1:
            return [(user, EVERY_PAIR, count, min(count, 2)) for user, count in enumerate(antennas)]
    streams: list[Stream] = []
    for user, estimate in enumerate(estimates):
        modes = min(layers, estimate.ports)
        if coherent[user] or modes > 1:
            streams += [(user, mode, estimate.receive_antennas // estimate.ports, 1) for mode in range(modes)]
        else:
            streams.append((user, EVERY_PORT, estimate.receive_antennas, 1))
    return streams


def layers_of(streams: Sequence[Stream], estimates: Sequence[PathEstimate], cell: Cell) -> Layers:
    """How the streams' beams become two layers for each user."""
    owners, sources, mixes = _sources_and_mixes(tuple(streams))
    if streams[0][1] != EVERY_PAIR:
        return Layers(owners, sources, mixes, None, None)
    if single := [user for user, _, _, layers in streams if layers == 1]:
        # One antenna takes one layer, in the polarisation that it hears best. So does the common stream then.
        heard = [_polarization_of(estimates[user]) for user in single]
        mixes = mixes.copy()
        rows = [0, *(1 + user for user in single)]
        mixes[rows, 0], mixes[rows, 1] = np.linalg.eigh(np.array([sum(heard), *heard]))[1][..., -1].conj(), 0
    panel, factors = cell.panel, cell.dl_calibration
    places = None if panel.in_standard_order else np.argsort(panel.positions.ravel())
    return Layers(
        owners, sources, mixes, places, None if factors is None else np.array(factors, np.complex128)
    )


@functools.lru_cache(maxsize=256)
def _sources_and_mixes(streams: tuple[Stream, ...]) -> tuple[Integers, Integers, Complexes]:
    owners, rows = np.array([stream[0] for stream in streams]), streams[-1][0] + 2
    if streams[0][1] == EVERY_PAIR:
        return (
            owners,
            np.arange(rows).repeat(2).reshape(rows, 2),
            np.tile(np.eye(2) / np.sqrt(2 + 0j), (rows, 1, 1)),
        )
    sources, mixes = np.zeros((rows, 2), np.int64), np.zeros((rows, 2, 1), np.complex128)
    mixes[0, 0] = 1
    for source, (user, mode, _, _) in enumerate(streams, 1):
        sources[1 + user, max(mode, 0)], mixes[1 + user, max(mode, 0)] = source, 1
    return owners, sources, mixes


def _polarization_of(estimate: PathEstimate) -> Complexes:
    """The covariance of the paths' gains over the two polarisations, with a trace of 1."""
    gains = estimate.all_gains[:, 0]
    covariance: Complexes = gains.T @ gains.conj()
    return covariance / (covariance.trace().real or 1.0)
