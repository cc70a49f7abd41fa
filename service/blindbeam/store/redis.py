"""The store that replicas share, on one Redis server or on a cluster sharded by cell."""

import asyncio
import contextlib
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from typing import Any

import orjson

from blindbeam.errors import Conflict
from blindbeam.phy import Cell, PathEstimate
from blindbeam.store import records, rules, scripts
from blindbeam.store.known import Copy, KnownEstimates
from blindbeam.store.link import Argument, Link
from blindbeam.store.protocol import (
    CellChange,
    Census,
    Overheard,
    Roster,
    Skipped,
    Snapshot,
    StoredEstimate,
    T,
    UserStatus,
    Versioned,
)
from blindbeam.store.scripts import DONE, FULL, REFUSED, REGISTRY_KEY, Script, cell_keys

_ABANDONED_AFTER_US = 60_000_000
_CELLS_AT_ONCE = 16


class RedisStore:
    """A `Store` on Redis. Every read asks Redis, and so sees every write acknowledged before it.

    The registry of cell ids lies on a node of its own in a cluster and cannot change atomically with a cell.
    It may therefore name a cell that does not exist, which listings pass over, but never misses one: a put
    registers before and after it writes, and a delete looks again after it has unregistered.
    """

    def __init__(self, url: str, timeout_s: float) -> None:
        self._link = Link(url, timeout_s)
        self._known = KnownEstimates()
        self._newest: dict[
            tuple[str, bool], list[str]
        ] = {}  # by cell, whom the last read without names found

    async def _run(self, script: Script, cell_id: str, *arguments: Argument, overheard: bool = False) -> Any:
        reply = await self._link.run(script, script.keys(cell_id, overheard), *arguments)
        if reply is None:
            raise rules.unknown_cell(cell_id)
        return reply

    async def put_cell(
        self,
        cell_id: str,
        cell: Cell,
        *,
        replace: bool = True,
        drop_users: bool = True,
        over: Cell | None = None,
    ) -> CellChange | None:
        basis = (await self._run(scripts.GET_CELL, cell_id))[0] if over else b""
        if over and records.decode_cell(basis, cell_id) != over:
            return None
        if not await self._register(cell_id, rules.MAX_CELLS):
            await self._unregister_abandoned()
            if not await self._register(cell_id, rules.MAX_CELLS):
                raise rules.too_many_cells()
        record, geometries = records.encode_cell(cell), map(records.digest, rules.compatible_geometries(cell))
        terms = int(replace), int(drop_users), basis
        outcome = await self._run(
            scripts.PUT_CELL, cell_id, record, rules.new_generation(), *terms, *geometries
        )
        if outcome == REFUSED:
            return None
        if isinstance(outcome, bytes):
            changed = []
            with contextlib.suppress(Conflict):  # That record cannot be read.
                changed = rules.changed_geometry(records.decode_cell(outcome, cell_id), cell)
            raise rules.would_drop_users(cell_id, changed)
        created, dropped = outcome
        await self._register(cell_id)
        return CellChange(bool(created), dropped)

    async def cells(self) -> dict[str, Cell]:
        heads = await self._heads()
        return {cell_id: records.decode_cell(head[0], cell_id) for cell_id, head in heads.items()}

    async def delete_cell(self, cell_id: str) -> None:
        await self._run(scripts.DELETE_CELL, cell_id)
        await self._unregister(cell_id)

    async def put_estimates(
        self,
        cell_id: str,
        generation: str,
        estimates: Mapping[str, PathEstimate],
        arrival_s: float,
        stamps: Mapping[str, str] | None = None,
        warnings: Mapping[str, Sequence[str]] | None = None,
        served_by: str | None = None,
    ) -> dict[str, Skipped]:
        arguments: list[Argument] = [generation, round(arrival_s * 1e6)]
        arguments.append("" if stamps is None else orjson.dumps(dict(stamps)))
        warned = {
            user_id: records.encode_warnings(rules.bounded(texts)).decode()
            for user_id, texts in (warnings or {}).items()
            if texts
        }
        arguments += orjson.dumps(warned) if warned else "", served_by or ""
        for user_id, estimate in estimates.items():
            arguments += user_id, records.encode_estimate(estimate)
        outcome = await self._run(scripts.PUT_ESTIMATES, cell_id, *arguments, overheard=bool(served_by))
        if outcome == REFUSED:
            raise rules.changed_cell(cell_id)
        if outcome == FULL:
            raise rules.too_many_users(cell_id)
        return {} if outcome == DONE else {user: Skipped(why) for user, why in orjson.loads(outcome).items()}

    async def read(
        self,
        cell_id: str,
        users: Sequence[str] | None = None,
        *,
        limit: int | None = None,
        keys: Sequence[str] = (),
        overheard: bool = False,
    ) -> Snapshot:
        wanted = list(users) if users is not None else rules.MAX_USERS if limit is None else limit
        copies = self._known.of(
            cell_id, self._newest.get((cell_id, overheard), ()) if users is None else users
        )
        request = [wanted, {user_id: copy.stamp for user_id, copy in copies.items()}, list(keys)]
        blobs = iter(await self._run(scripts.READ, cell_id, orjson.dumps(request), overheard=overheard))
        head, found, stamps, versions = orjson.loads(next(blobs))
        generation, user_count, now_us, deleted_us, last_version, written_us = head
        cell = records.decode_cell(record := next(blobs), cell_id)
        estimates = {}
        for user_id, stamp in zip(found, stamps, strict=True):
            copy = copies.get(user_id)
            if copy is None or copy.stamp != stamp:
                estimate = records.decode_estimate(next(blobs), user_id)
                copy = Copy(stamp, StoredEstimate(estimate, _seconds(stamp)))
                self._known.keep(cell_id, user_id, copy)
            estimates[user_id] = copy.stored
        if users is None:
            estimates = dict(sorted(estimates.items()))
            if len(self._newest) > 2 * rules.MAX_CELLS:  # some must be of deleted cells
                self._newest.clear()
            self._newest[cell_id, overheard] = list(estimates)
        state = zip(keys, versions, blobs, strict=True)
        return Snapshot(
            cell=cell,
            generation=generation,
            estimates=estimates,
            user_count=user_count,
            state={key: Versioned(int(version), data) for key, version, data in state},
            now_s=_seconds(now_us),
            instant_s=_seconds(now_us),
            last_deletion=_seconds(deleted_us),
            last_version=int(last_version),
            stamp=record + f" {user_count} {deleted_us} {written_us}".encode(),
        )

    async def users(self, cell_id: str) -> dict[str, float]:
        return _ages_s(*orjson.loads(await self._run(scripts.USERS, cell_id)))

    async def overheard(self, cell_id: str) -> dict[str, Overheard]:
        now_us, times, servers = orjson.loads(await self._run(scripts.OVERHEARD, cell_id))
        served_by = dict(_pairs(servers))
        return {user: Overheard(served_by[user], age_s) for user, age_s in _ages_s(now_us, times).items()}

    async def deleted(self, cell_id: str, after: float) -> list[str]:
        return [user.decode() for user in await self._run(scripts.DELETED, cell_id, f"({round(after * 1e6)}")]

    async def roster(self, cell_id: str) -> Roster:
        lists = await self._run(scripts.ROSTER, cell_id)
        return Roster(*(list(orjson.loads(ids)) for ids in lists))  # Lua writes an empty list as {}

    async def census(
        self, cell_id: str, users: Sequence[str], *, estimates: bool = False, overheard: bool = False
    ) -> Census:
        request = orjson.dumps([list(users), estimates])
        blobs = iter(await self._run(scripts.CENSUS, cell_id, request, overheard=overheard))
        (user_count, warned_count, now_us, rows), found = orjson.loads(next(blobs)), {}
        for user_id, stamp, arrival_us, warned in rows:
            warnings, estimate = records.decode_warnings(next(blobs)) if warned else (), None
            with contextlib.suppress(Conflict):
                estimate = records.decode_estimate(next(blobs), user_id) if estimates else None
            found[user_id] = UserStatus(_seconds(stamp), stamp, _seconds(arrival_us), warnings, estimate)
        return Census(found, user_count, warned_count, _seconds(now_us))

    async def user_counts(self) -> dict[str, int]:
        return {cell_id: head[1] for cell_id, head in (await self._heads()).items()}

    async def delete_user(self, cell_id: str, user_id: str) -> None:
        if await self._run(scripts.DELETE_USER, cell_id, user_id) != DONE:
            raise rules.unknown_user(cell_id, user_id)

    async def swap_state(
        self, cell_id: str, generation: str, expected: Mapping[str, int], values: Mapping[str, bytes | None]
    ) -> bool:
        return await self._swap(cell_id, generation, expected, values) is not None

    async def write_back(self, cell_id: str, basis: Snapshot, values: Mapping[str, bytes]) -> Snapshot | None:
        stamp = basis.stamp if basis.assumed else b""
        if not (written := await self._swap(cell_id, basis.generation, basis.versions, values, stamp)):
            return None
        version, time_us = written
        return basis._replace(
            state=basis.state
            | {key: Versioned(version, values[key]) for key in basis.state if key in values},
            now_s=_seconds(time_us),
            last_version=version,
            stamp=b"%b %b" % (basis.stamp.rpartition(b" ")[0], time_us),
            assumed=True,
        )

    async def _swap(
        self,
        cell_id: str,
        generation: str,
        expected: Mapping[str, int],
        values: Mapping[str, bytes | None],
        stamp: bytes = b"",
    ) -> tuple[int, bytes] | None:
        """The version and the time of the write, unless it was refused."""
        deleted = [key for key, data in values.items() if data is None]
        pairs: list[Argument] = []
        for key, data in values.items():
            if data is not None:
                pairs += key, data
        conditions = generation, orjson.dumps(dict(expected)), orjson.dumps(deleted), stamp
        outcome = await self._run(scripts.SWAP_STATE, cell_id, *conditions, *pairs)
        return None if outcome == REFUSED else tuple(outcome)

    async def each(self, calls: Sequence[Coroutine[Any, Any, T]]) -> list[T]:
        if len(calls) == 1:
            return [await calls[0]]
        results: list[Any] = []
        for start in range(0, len(calls), _CELLS_AT_ONCE):
            results += await asyncio.gather(*calls[start : start + _CELLS_AT_ONCE], return_exceptions=True)
            if failure := next((one for one in results if isinstance(one, BaseException)), None):
                for call in calls[len(results) :]:
                    call.close()
                raise failure
        return results

    async def ping(self) -> None:
        await self._link.probe()

    async def close(self) -> None:
        await self._link.close()

    async def _heads(self) -> dict[str, Any]:
        """What GET_CELL says of every cell, sorted by id."""
        ids = sorted(name.decode() for name in await self._link.call("ZRANGE", REGISTRY_KEY, 0, -1))
        heads = await self.each([self._link.run(scripts.GET_CELL, cell_keys(cell_id)) for cell_id in ids])
        return {cell_id: head for cell_id, head in zip(ids, heads, strict=True) if head is not None}

    async def _register(self, cell_id: str, most_cells: int = 2**31) -> bool:
        outcome: int = await self._link.run(scripts.REGISTER, [REGISTRY_KEY], cell_id, most_cells)
        return outcome == DONE

    async def _unregister(self, cell_id: str) -> None:
        await self._link.call("ZREM", REGISTRY_KEY, cell_id)
        if await self._link.call("EXISTS", cell_keys(cell_id)[0]):
            await self._register(cell_id)

    async def _unregister_abandoned(self) -> None:
        """Free the places held by replicas that died between the registry and the cell."""
        existing = await self._heads()
        for name in await self._link.run(scripts.REGISTERED, [REGISTRY_KEY], _ABANDONED_AFTER_US):
            if name.decode() not in existing:
                await self._unregister(name.decode())


def _pairs(flat: Iterable[str]) -> list[tuple[str, str]]:
    listed = list(flat)  # Lua writes an empty list as {}
    return sorted(zip(listed[::2], listed[1::2], strict=True))


def _ages_s(now_us: str, times: Iterable[str]) -> dict[str, float]:
    now_s = _seconds(now_us)
    return {user_id: max(0.0, now_s - _seconds(time_us)) for user_id, time_us in _pairs(times)}


def _seconds(microseconds: str | bytes) -> float:
    return float(microseconds) / 1e6
