"""Draws of true channels for one downlink block, from the model or from a file."""

import functools
import os
from dataclasses import dataclass

import numpy as np

from blindbeam_client.arrays import Complex
from blindbeam_client.channels.files import ChannelFile, load_channels
from blindbeam_client.channels.model import Multipath, Scenario

_DEFAULT_USERS = 16


@dataclass(frozen=True, eq=False)
class Draw:
    """Noise-free channels, scaled so that a user's uplink has a mean power of 1 / N.

    Attributes:
        uplink: [K, M, N].
        downlink: [K, N].
        paths: What they were made from, where that is known.
    """

    uplink: Complex
    downlink: Complex
    paths: Multipath | None


@dataclass(frozen=True)
class FileUsers:
    """Users picked at random from a channel file.

    Attributes:
        path: The file, or `sample`.
        users: How many each draw takes; None is 16, or all of a smaller file.
    """

    path: str
    users: int | None = None

    def __post_init__(self) -> None:
        held = self.file.users
        if self.users is None:
            object.__setattr__(self, "users", min(_DEFAULT_USERS, held))
        elif not 1 <= self.users <= held:
            raise ValueError(f"users must be 1 to {held}, the number in {self.path}, not {self.users}")

    @property
    def file(self) -> ChannelFile:
        """The file's contents, read once per process."""
        path = os.fspath(self.path)
        return _load(path, os.stat(path).st_mtime_ns if os.path.exists(path) else None)

    @property
    def antennas(self) -> int:
        return self.file.antennas

    @property
    def resource_blocks(self) -> int:
        return self.file.resource_blocks

    def cell_fields(self) -> dict[str, object]:
        """The body of `PUT /cells/{cell_id}` for these channels."""
        return file_cell_fields(self.file)

    def pick(self, rng: np.random.Generator) -> tuple[Complex, Complex]:
        """Some users' uplinks, [K, M, N], and downlinks, [K, R, N], scaled as in `Draw`."""
        file = self.file
        chosen = rng.permutation(file.users)[: self.users]
        uplink = file.h_ul[chosen].astype(np.complex128)
        level = np.sqrt(file.antennas * np.mean(np.abs(uplink) ** 2, axis=(1, 2), keepdims=True))
        return uplink / level, file.h_dl[chosen] / level


def file_cell_fields(file: ChannelFile) -> dict[str, object]:
    """The body of `PUT /cells/{cell_id}` for a channel file. Its reciprocity is left unknown."""
    names = ("ul_carrier_hz", "dl_carrier_hz", "element_spacing_m", "rb_spacing_hz", "pilot_spacing_hz")
    return {name: getattr(file, name) for name in ("antennas", "resource_blocks", *names)}


def draw_channels(source: Scenario | FileUsers, rb: int, rng: np.random.Generator) -> Draw:
    """Draw a set of users, with their downlink channels at block `rb`."""
    if isinstance(source, Scenario):
        paths = source.draw(rng)
        return Draw(paths.uplink(), paths.downlink(source.block_frequencies_hz[rb])[:, 0], paths)
    uplink, downlink = source.pick(rng)
    return Draw(uplink, downlink[:, rb], None)


@functools.lru_cache(maxsize=4)
def _load(path: str, modified_ns: int | None) -> ChannelFile:
    return load_channels(path)
