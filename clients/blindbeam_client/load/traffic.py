"""What a base station would send in each slot, as bytes ready for the wire."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal
from urllib.parse import urlencode

import numpy as np
import orjson
from typer import Option

from blindbeam_client import options, terminal
from blindbeam_client.arrays import NPY, to_npy
from blindbeam_client.channels.model import add_noise
from blindbeam_client.channels.sources import FileUsers, draw_channels
from blindbeam_client.client import Client
from blindbeam_client.load import grants
from blindbeam_client.load.clock import Deadlines, Request
from blindbeam_client.load.wire import JSON, Target
from blindbeam_client.service import own_cell
from blindbeam_client.sounding import due_users, sound_users

SOUNDING_ROUTE = "POST /sounding"

_DISTINCT_CHANNELS = 64  # further users repeat these, which keeps the generator's memory small
_NOISE_DRAWS = 2
_UL_SNR_DB = 10.0
_MODES = (
    "block: a request per sounding and per resource block. band: one /soundings and one /precoders. "
    "slot: one /slot with acks, or one /slots for --count of them, and a request per sounding."
)


@dataclass(frozen=True, kw_only=True)
class Workload:
    """The requests of a slot. Each field is a flag of the command.

    In `slot` mode, `scheduled` is the request's `max_users`, and the cell's band is made `blocks` wide.
    """

    mode: Annotated[Literal["block", "band", "slot"], Option(help=_MODES)] = "block"
    count: Annotated[int, Option(min=1, max=16, help="Slots that a call plans in slot mode.")] = 1
    lead: Annotated[
        int | None,
        Option(min=1, show_default="--count", help="Slots from such a call until its first is on air."),
    ] = None
    format: Annotated[Literal["npy", "json"], Option(help="Of soundings and precoders.")] = "npy"
    cells: Annotated[int, Option(min=1, max=255, help="Cells, each with the whole workload.")] = 1
    users: Annotated[int, Option(min=1, max=4096, help="Users that each cell holds and sounds.")] = 16
    scheduled: Annotated[
        int | None, Option(min=1, max=64, show_default="up to 16", help="Users in each precoder, in turn.")
    ] = None
    blocks: Annotated[
        int | None, Option(min=1, show_default="1 in block mode, or all", help="Resource blocks a slot.")
    ] = None
    rb_group_size: Annotated[int, Option(min=1, help="Resource blocks to a precoder in band mode.")] = 4
    srs_period: Annotated[
        int, Option(min=0, show_default="20; 80 in slot mode", help="Slots between soundings; 0 is never.")
    ] = 20
    antennas: Annotated[int, Option(min=2, max=256, help="Of the generated channels.")] = 32
    pilots: Annotated[int, Option(min=8, max=4096, help="Of the generated channels.")] = 128
    paths: Annotated[int, Option(min=1, max=64, help="Of the generated channels.")] = 4
    channels: options.Channels = None
    array: options.Array = None
    user_antennas: Annotated[
        int | None, options.array_option("Ports that each user sounds: 1, 2 or 4.", "--layers; 2 for rays")
    ] = None
    layers: Annotated[int, Option(min=1, max=2, help="The most that a user gets.")] = 1
    method: Annotated[str, Option(help="The precoder.")] = "rsma"
    ecm: Annotated[str, Option(help="The error covariance it uses.")] = "structured"
    snr_db: Annotated[float, Option(help="Downlink SNR.")] = 20.0
    seed: terminal.Seed = 0


class Traffic:
    """A workload's requests. Soundings are drawn once, ahead of the run."""

    def __init__(self, workload: Workload, target: Target) -> None:
        if workload.mode != "slot" and (workload.count > 1 or workload.lead):
            raise ValueError("--count and --lead need --mode slot")
        self.target, self.lead = target, workload.lead or workload.count
        self.cell_ids: list[str] = []
        self._slot_calls: dict[str, grants.SlotCalls] = {}
        rng = np.random.default_rng(workload.seed)
        flags = {name: getattr(workload, name) for name in ("channels", "array", "user_antennas", "layers")}
        if workload.channels is None:
            flags |= {"paths": workload.paths, "pilots": workload.pilots}
            flags["antennas"] = None if workload.array else workload.antennas
        source = options.source_from(flags)
        held = source.file.users if isinstance(source, FileUsers) else _DISTINCT_CHANNELS
        self.source = dataclasses.replace(source, users=min(workload.users, held, _DISTINCT_CHANNELS))
        self.cell_fields, self._band = source.cell_fields(), source.resource_blocks
        if workload.mode == "slot" and workload.blocks:
            self.cell_fields["resource_blocks"] = self._band = workload.blocks
        clean = draw_channels(self.source, rng).uplink()
        _, pilots, ports, antennas = clean.shape
        self._axes = "pilot,port,antenna" if ports > 1 else "pilot,antenna" if pilots == antennas else None
        clean = clean if ports > 1 else clean[:, :, 0]
        self._soundings = add_noise(np.stack([clean] * _NOISE_DRAWS), _UL_SNR_DB, rng).astype(np.complex64)

        self._scheduled = workload.scheduled or min(workload.users, 16)
        self._blocks = workload.blocks or (1 if workload.mode == "block" else self._band)
        if self._scheduled > workload.users:
            raise ValueError(f"--scheduled {self._scheduled} is more than the cell's {workload.users} users")
        if self._blocks > self._band:
            raise ValueError(f"--blocks {self._blocks} is more than the band's {self._band}")
        self.workload = dataclasses.replace(
            workload,
            scheduled=workload.scheduled if workload.mode == "slot" else self._scheduled,
            blocks=self._blocks,
            pilots=pilots,
            antennas=antennas,
            user_antennas=ports,
        )
        self._query = urlencode({"method": workload.method, "ecm": workload.ecm, "snr_db": workload.snr_db})
        self._query += f"&layers={workload.layers}" if workload.layers > 1 else ""
        if workload.format == "json":
            self._as_json = {"real": _encoded(self._soundings.real), "imag": _encoded(self._soundings.imag)}

    @contextlib.contextmanager
    def cells(self, client: Client) -> Iterator[None]:
        """Create the cells and sound every user once; delete them afterwards."""
        with contextlib.ExitStack() as stack:
            self.cell_ids = []
            names, first = [f"ue{user}" for user in range(self.workload.users)], self._soundings[0]
            for _ in range(self.workload.cells):
                cell = stack.enter_context(own_cell(client, **self.cell_fields))
                self.cell_ids.append(cell.cell_id)
                for start in range(0, len(names), len(first)):
                    if not all(each.stored for each in sound_users(cell, names[start:][: len(first)], first)):
                        raise ValueError("the service found no path for a user; use more pilots or antennas")
            self._slot_calls = {cell_id: self._dialogue(cell_id) for cell_id in self.cell_ids}
            yield

    @property
    def deadlines(self) -> Deadlines:
        """A sounding has none in `slot` mode, where the scheduler uses it whenever it is ready."""
        return Deadlines((SOUNDING_ROUTE,) * (self.workload.mode == "slot"), self.workload.count, self.lead)

    @property
    def requests_per_slot(self) -> float:
        """The mean number of requests in a slot."""
        load = self.workload
        soundings = load.users / load.srs_period if load.srs_period else 0.0
        by_mode = {
            "block": soundings + self._blocks,
            "band": min(soundings, 1) + 1,
            "slot": soundings + 1 / load.count,
        }
        return load.cells * by_mode[load.mode]

    def requests(self, slots: int) -> Iterator[Request]:
        """Each slot's precoder requests, which have the nearer deadline on air, and then its soundings."""
        for slot in range(slots):
            for cell_id in self.cell_ids[slot % self.workload.count :: self.workload.count]:
                yield from self.precoder_requests(slot, cell_id)
            for offset, cell_id in enumerate(self.cell_ids):
                yield from self.sounding_requests(slot, cell_id, offset)

    def precoder_requests(self, slot: int, cell_id: str) -> Iterator[Request]:
        """A slot's requests for precoders or, in `slot` mode, for grants."""
        load = self.workload
        if load.mode == "slot":
            yield Request(slot, f"POST {self._slot_calls[cell_id].path}", dialogue=self._slot_calls[cell_id])
            return
        accept = NPY if load.format == "npy" else JSON
        turns = range(slot * self._scheduled, (slot + 1) * self._scheduled)
        users = ",".join(f"ue{turn % load.users}" for turn in turns)
        query = f"cell_id={cell_id}&users={users}&{self._query}"
        if load.mode == "band":
            path = f"/precoders?num_rbs={self._blocks}&rb_group_size={load.rb_group_size}&{query}"
            yield Request(slot, "GET /precoders", self.target.get(path, accept))
            return
        for turn in range(slot * self._blocks, (slot + 1) * self._blocks):
            path = f"/precoder?rb={turn % self._band}&{query}"
            yield Request(slot, "GET /precoder", self.target.get(path, accept))

    def sounding_requests(self, slot: int, cell_id: str, offset: int = 0) -> Iterator[Request]:
        """The soundings due in a slot. `offset` shifts the pattern, so that cells do not peak together."""
        load = self.workload
        if not load.srs_period:
            return
        due = due_users(slot + offset, load.users, load.srs_period)
        draw = ((slot + offset) // load.srs_period + 1) % _NOISE_DRAWS
        names, rows = [f"ue{user}" for user in due], [user % self._soundings.shape[1] for user in due]
        if load.mode != "band":
            for name, row in zip(names, rows, strict=True):
                data = self._post("/sounding", draw, row, cell_id=cell_id, user_id=name)
                yield Request(slot, SOUNDING_ROUTE, data)
        elif due:
            data = self._post("/soundings", draw, rows, cell_id=cell_id, user_ids=names)
            yield Request(slot, "POST /soundings", data)

    def _dialogue(self, cell_id: str) -> grants.SlotCalls:
        load = self.workload
        fields = {name: getattr(load, name) for name in ("method", "ecm", "snr_db", "layers")}
        fields |= {"max_users": load.scheduled} if load.scheduled else {}
        return grants.SlotCalls(self.target, {"cell_id": cell_id, **fields}, load.seed, load.count, self.lead)

    def _post(self, path: str, draw: int, rows: int | list[int], **fields: str | list[str]) -> bytes:
        """One of the soundings that were drawn, or several."""
        if self._axes:
            fields["axes"] = "user," * isinstance(rows, list) + self._axes
        if self.workload.format == "npy":
            query = "&".join(f"{k}={v if isinstance(v, str) else ','.join(v)}" for k, v in fields.items())
            return self.target.post(f"{path}?{query}", NPY, to_npy(self._soundings[draw, rows]))
        srs = {part: encoded[draw, rows] for part, encoded in self._as_json.items()}
        return self.target.post(path, JSON, orjson.dumps({**fields, "srs": srs}, default=list))


def _encoded(parts: np.ndarray) -> np.ndarray:
    """Each sounding's real or imaginary part as JSON, [draws, K]. Encoding one takes much of a slot."""
    return np.array([[orjson.Fragment(orjson.dumps(srs.tolist())) for srs in draw] for draw in parts])
