"""The Type I single-panel codebook, codebookMode 1, at ranks 1 and 2 (TS 38.214, 5.2.2.2.1).

Past 32 ports it is mode A of Release 19 (5.2.2.2.1a).
"""

from dataclasses import dataclass

import numpy as np

from blindbeam_client.arrays import Complex, Integers
from blindbeam_client.baselines.ports import Ports, index_bits

_COPHASES = np.array([1, 1j, -1, -1j])
_TIE_BREAK = 1e-6


@dataclass(frozen=True, eq=False)
class Type1Pmi:
    """A report's indices.

    Attributes:
        beam: l and m, for the whole band.
        offset: i13, which places the second layer's beam; None at rank 1.
        cophases: n for each subband, 0 to 3 at rank 1, and 0 or 1 at rank 2.
    """

    beam: tuple[int, int]
    offset: int | None
    cophases: Integers


@dataclass(frozen=True)
class Type1:
    """The codebook of a cell with so many `blocks`, in subbands of `width`."""

    ports: Ports
    blocks: int
    width: int

    @property
    def starts(self) -> Integers:
        """The first block of each precoder."""
        return np.arange(0, self.blocks, self.width)

    @property
    def offsets(self) -> list[tuple[int, int]]:
        """(k1, k2) by i13, from table 5.2.2.2.1-3 or, past 32 ports, table 5.2.2.2.1a-3."""
        n1, n2, (o1, o2) = self.ports.n1, self.ports.n2, self.ports.oversampling
        if n2 == 1:
            return [(step * o1, 0) for step in range(min(n1, 4))]
        return [(0, 0), (o1, 0), (0, o2), (o1, o2) if n1 == n2 and self.ports.count <= 32 else (2 * o1, 0)]

    def precoders(self, pmi: Type1Pmi) -> Complex:
        """[subbands, rank, ports]: `[v; phi v]` and, at rank 2, `[v'; -phi v']`, of unit power together."""
        beams, phi = self.ports.beams, _COPHASES[pmi.cophases]
        layers = [(beams[pmi.beam], phi)]
        if pmi.offset is not None:
            second = np.add(pmi.beam, self.offsets[pmi.offset]) % beams.shape[:2]
            layers.append((beams[tuple(second)], -phi))
        columns = [np.kron(np.column_stack([np.ones(len(turn)), turn]), v) for v, turn in layers]
        return np.asarray(np.stack(columns, axis=1) / np.sqrt(len(layers) * self.ports.count))

    def bits(self, pmi: Type1Pmi) -> int:
        """The PMI's length (TS 38.212, table 6.3.1.1.2-1)."""
        beam, subbands = sum(map(index_bits, self.ports.beams.shape[:2])), len(self.starts)
        return beam + (2 * subbands if pmi.offset is None else index_bits(len(self.offsets)) + subbands)

    def rank_bits(self, most_layers: int) -> int:
        """The bits that announce the PMI's length: the rank."""
        return index_bits(most_layers)

    def select(self, channels: Complex, rank: int) -> Type1Pmi:
        """Of all entries, the one that delivers the most power over channels [blocks, antennas, ports]."""
        grid, halves = self.ports.beams, channels.reshape(self.blocks, -1, 2, self.ports.elements)
        heard = halves.reshape(-1, self.ports.elements) @ grid.reshape(-1, self.ports.elements).T
        upper, lower = np.moveaxis(heard.reshape(*halves.shape[:3], *grid.shape[:2]), 2, 0)
        energy, cross = (
            np.add.reduceat(terms.sum(axis=1), self.starts)
            for terms in (np.abs(upper) ** 2 + np.abs(lower) ** 2, upper.conj() * lower)
        )
        power = energy + 2 * (_COPHASES[:, None, None, None] * cross).real  # [n, subband, l, m]
        if rank == 1:
            scores = power[None]
        else:
            # Two layers on one beam span the same with either co-phase. Unequal layers then tell the most.
            seconds = np.array([np.roll(power[2:], (-k1, -k2), axis=(2, 3)) for k1, k2 in self.offsets])
            scores = power[:2] + seconds + _TIE_BREAK * np.abs(power[:2] - seconds)
        totals = scores.max(axis=1).sum(axis=1)
        offset, first, second = map(int, np.unravel_index(totals.argmax(), totals.shape))
        cophases = scores[offset, :, :, first, second].argmax(axis=0)
        return Type1Pmi((first, second), None if rank == 1 else offset, cophases)
