"""How often soundings are warned of, rightly and wrongly, and what the check for misreads costs.

python benchmarks/path_warnings.py [good] [misreads] [delays] [straightening] [--channels FILE ...] [--json]
"""

import argparse
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import NPY, Row, run_parts, service, to_npy
from numpy.typing import NDArray

from blindbeam import inputs, phy
from blindbeam.inputs.diagnosis.delays import path_warnings
from blindbeam.station.cells import CellSpec
from blindbeam_client.channels.model import Scenario, add_noise
from blindbeam_client.channels.sources import FileUsers, Source, draw_channels
from blindbeam_client.scoring import sum_rate

SNR_DB = 10
Channels = NDArray[Any]
RNG = np.random.default_rng(0)


class Users(NamedTuple):
    """Noise-free uplinks, [users, pilots, ports, antennas], and the fields of their cell."""

    name: str
    uplinks: Channels
    fields: dict[str, Any]

    @property
    def cell(self) -> phy.Cell:
        return CellSpec(**self.fields).to_cell()

    def soundings(self, snr_db: float = SNR_DB) -> Channels:
        return add_noise(self.uplinks, snr_db, RNG)


def users_of(path: str, array: str = "32x1x1", ports: int = 1) -> Users:
    """All the users of a file; a ray file's on this array."""
    whole = FileUsers(path)
    shape: dict[str, Any] = {"array": array, "user_antennas": ports} if whole.has_rays else {}
    source = FileUsers(path, whole.file.users, **shape)
    name = Path(path).stem + (f", {array}, {ports} port(s)" if shape else "")
    return Users(name, source.pick(RNG).uplink(), source.cell_fields())


def model_users(**options: Any) -> Users:
    scenario = Scenario(users=128, **options)
    fields = scenario.cell_fields() | {"reciprocity": None}
    return Users(f"the paper's model, {scenario.paths} path(s)", scenario.draw(RNG).rays.uplink(), fields)


def read(body: bytes, cell: phy.Cell) -> tuple[phy.PathEstimate, list[str], float, float]:
    """The paths and warnings, and the processor time without the check and of the check."""
    start = time.thread_time()
    reading = inputs.decode_upload(body, NPY).sounding(cell)
    sounding = phy.Sounding(reading.samples)
    estimate = phy.extract_paths(sounding, cell)
    path_warnings(estimate, cell)  # These hints belong to the baseline. The check pays for them again.
    middle = time.thread_time()
    estimate, warnings = inputs.diagnose(sounding, cell, estimate, None, reading.guessed_ports)
    return estimate, warnings, middle - start, time.thread_time() - middle


def warned(soundings: Any, cell: phy.Cell, *words: str) -> str:
    """How many of the soundings get a warning with any of these words."""
    said = [" ".join(read(to_npy(samples), cell)[1]) for samples in soundings]
    return f"{sum(any(word in text for word in words) for text in said)} of {len(said)}"


def good(options: argparse.Namespace) -> Iterator[Row]:
    """Good soundings at 0 and 10 dB and without noise: those warned of, and the processor time added."""
    groups = []
    for path in options.channels:
        arrays = [("32x1x1", 1), ("8x2x2", 1), ("8x2x2", 2), ("8x4x2", 2)]
        groups += [users_of(path, *array) for array in arrays[: None if FileUsers(path).has_rays else 1]]
    totals = {}
    with service() as server:
        for users in [*groups, model_users()]:
            server.call_json("PUT", "/cells/default", users.fields)
            cell, sums = users.cell, np.zeros(5)
            bodies = [to_npy(h) for snr_db in (0, 10, math.inf) for h in users.soundings(snr_db)]
            read(bodies[0], cell)
            start_s = server.processor_s()
            for body in bodies:
                _, warnings, reading_s, check_s = read(body, cell)
                sums[:4] += 1, bool(warnings), reading_s, check_s
                server.call("POST", "/sounding?user_id=a", body, {"Content-Type": NPY})
            sums[4] = server.processor_s() - start_s
            totals[users.name] = sums
    totals["all"] = np.sum(list(totals.values()), axis=0)
    for name, (count, doubted, reading_s, check_s, request_s) in totals.items():
        yield {
            "channels": name,
            "warned of": f"{doubted:.0f} of {count:.0f}",
            "check_us": 1e6 * check_s / count,
            "% added to decoding and extraction": 100 * check_s / reading_s,
            "% added to the request": 100 * check_s / (request_s - check_s),
        }


def in_hops(h: Channels, *positions: int) -> Channels:
    return np.concatenate(np.array(np.split(h, max(positions) + 1))[list(positions)])


def with_spike(h: Channels) -> Channels:
    return np.asarray(h + 5 * np.std(h) * (np.arange(len(h)) == len(h) // 2)[:, None, None])


def interpolated(h: Channels) -> Channels:
    """Each of the first pilots, and three between it and the next."""
    low, share = np.divmod(np.arange(len(h)), 4)
    return np.asarray(h[low] + (h[low + 1] - h[low]) * share[:, None, None] / 4)


def straightened(h: Channels, per_prg: int, group: int) -> Channels:
    """As Aerial reports pilots: each group of PRGs without its ramp, and then each PRG's mean."""
    groups = h[: len(h) // (per_prg * group) * per_prg * group].reshape(-1, per_prg * group, *h.shape[1:])
    ramps = np.angle(np.sum(groups[:, 1:] * groups[:, :-1].conj(), axis=(1, 2, 3)))
    flat = groups * np.exp(-1j * np.outer(ramps, np.arange(per_prg * group)))[..., None, None]
    return np.asarray(flat.reshape(-1, per_prg, *h.shape[1:]).mean(axis=1))


# What is done to a sounding, the factor that this gives its pilot spacing, and the words that name the cause.
MISREADS: dict[str, tuple[Callable[[Channels], Channels], float, str]] = {
    "FFT order": (lambda h: np.fft.ifftshift(h, axes=0), 1, "subcarrier_order=fft"),
    "hops 0, 2, 1, 3": (lambda h: in_hops(h, 0, 2, 1, 3), 1, "hop_positions=0,2,1,3"),
    "hops 0 and 3 alone": (lambda h: in_hops(h, 0, 3), 1, "hop_positions"),
    "a DC spike of 14 dB": (with_spike, 1, "outlying"),
    "interpolated 4 times": (interpolated, 1 / 4, "one pilot in 4"),
    "straightened": (lambda h: straightened(h, 3, 4), 3, "ramp"),
    "raw receive chains": (lambda h: h * np.exp(2j * np.pi * RNG.random(h.shape[-1])), 1, "calibration"),
    "antennas shuffled": (lambda h: RNG.permutation(h, axis=-1), 1, "another order"),
}


def misreads(options: argparse.Namespace) -> Iterator[Row]:
    """Misread soundings at 10 dB whose warning names the cause."""
    rows: dict[str, Row] = {}

    def note(case: str, path: str, count: str) -> None:
        rows.setdefault(case, {"sounding": case})[Path(path).stem] = count

    for path in options.channels:
        users = users_of(path, "8x2x2", 2)
        for case, (spoil, factor, words) in MISREADS.items():
            cell = dataclasses.replace(users.cell, pilot_spacing_hz=users.cell.pilot_spacing_hz * factor)
            note(case, path, warned(map(spoil, users.soundings()), cell, words))
        if not FileUsers(path).has_rays:
            continue
        one_row = users_of(path).cell
        for array in ("16x1x2", "8x2x2", "4x4x2", "16x2x1", "8x4x1"):
            note(
                f"{array} sent to one row",
                path,
                warned(users_of(path, array).soundings(), one_row, "`array`"),
            )
        for order in ("quadriga", "polarization,row,column", "row,column,polarization"):
            listed = np.argsort(phy.Panel(columns=8, rows=2, polarizations=2, order=order).positions.ravel())
            note(f"order {order}", path, warned(users.soundings()[..., listed], users.cell, "array.order"))
        first = users.uplinks[:, :, 0]
        for case, second in (("OFDM symbols", first), ("users", np.roll(first, 1, axis=0))):
            both = add_noise(np.stack([first, second], axis=2), SNR_DB, RNG)
            note(f"{case} for ports", path, warned(both, users.cell, f"may be {case}"))
    yield from rows.values()


def delays(options: argparse.Namespace) -> Iterator[Row]:
    """Soundings at 10 dB that get the hint of a conjugated channel or of an aliased delay."""
    for users in map(users_of, options.channels):
        cell, sent = users.cell, users.soundings()
        strongest_s = np.array([read(to_npy(h), cell)[0].delays_s[0] for h in users.uplinks])
        offsets_hz = np.arange(sent.shape[1]) * cell.pilot_spacing_hz
        for case, delay_s, conjugated in (
            ("as it is (false alarms)", strongest_s, False),
            ("strongest path at -100 ns (false alarms)", -100e-9, False),
            ("conjugated", strongest_s, True),
            ("conjugated, strongest path at 0", 0.0, True),
            ("strongest path at the window's end", 0.875 / cell.pilot_spacing_hz, False),
        ):
            moved = sent * np.exp(-2j * np.pi * np.outer(delay_s - strongest_s, offsets_hz))[..., None, None]
            count = warned(moved.conj() if conjugated else moved, cell, "aliased")
            yield {"channels": users.name, "case": case, "warned of": count}
    for users in (model_users(paths=paths) for paths in (1, 2, 4, 10)):
        count = warned(users.soundings(), users.cell, "aliased")
        yield {"channels": users.name, "case": "min_delay_s = 0 (false alarms)", "warned of": count}


def straightening(options: argparse.Namespace) -> Iterator[Row]:
    """The sum rate of 8 users at 20 dB from Aerial's reports, in percent of that from true ones."""
    band: dict[str, Any] = {"pilots": 144, "pilot_spacing_hz": 120e3}
    sources: dict[str, Source] = {"the paper's model": Scenario(users=8, max_delay_s=600e-9, **band)}
    for path in options.channels:
        grid: dict[str, Any] = (
            band | {"array": "32x1x1", "user_antennas": 1} if FileUsers(path).has_rays else {}
        )
        sources[Path(path).stem] = FileUsers(path, 8, **grid)
    for name, source in sources.items():
        for prg_blocks in (1, 2):
            per_prg, rates = 3 * prg_blocks, np.zeros(3)
            fields = source.cell_fields() | {"pilot_spacing_hz": per_prg * 120e3, "min_delay_s": None}
            cell = CellSpec.model_validate(fields).to_cell()
            for draw in (draw_channels(source, RNG) for _ in range(60)):
                estimates: list[list[phy.PathEstimate]] = [[], [], []]
                for h in add_noise(draw.uplink(), SNR_DB, RNG):
                    report = straightened(h, per_prg, 4 // prg_blocks)[:, 0]
                    true = h[: len(report) * per_prg, 0].reshape(len(report), per_prg, -1).mean(axis=1)
                    estimates[0].append(phy.extract_paths(phy.Sounding(true), cell))
                    sounding = phy.Sounding(report)
                    estimates[1].append(phy.extract_paths(sounding, cell))
                    estimates[2].append(inputs.diagnose(sounding, cell, estimates[1][-1], None, False)[0])
                beams = (phy.precode(phy.estimate_downlink(each, cell, 25), 20).beams for each in estimates)
                rates += [sum_rate(draw.downlink([25])[:, 0, 0], each, 20) for each in beams]
            left, mended = 100 * rates[1:] / rates[0]
            yield {"channels": name, "PRG": prg_blocks, "as they come": left, "ramp put back": mended}


if __name__ == "__main__":
    inputs.warm_up()
    PARTS = {"good": good, "misreads": misreads, "delays": delays, "straightening": straightening}
    run_parts(argparse.ArgumentParser(description=__doc__), PARTS, channels=("sample", "munich", "uma"))
