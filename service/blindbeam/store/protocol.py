"""What the service asks of a store, and the records that go in and out."""

import enum
from collections.abc import Coroutine, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from blindbeam.phy import Cell, PathEstimate

T = TypeVar("T")


class CellChange(NamedTuple):
    """What putting a cell did."""

    created: bool
    dropped_users: int


class StoredEstimate(NamedTuple):
    """A user's paths, and the Unix time at which the store took them, by the store's own clock."""

    estimate: PathEstimate
    time_s: float


class Roster(NamedTuple):
    """The ids of a cell's users, and of those with warnings. Neither is sorted."""

    users: list[str]
    warned: list[str]


class Overheard(NamedTuple):
    """Whose user one is, by its latest sounding, and the age of its estimate."""

    served_by: str
    age_s: float


class UserStatus(NamedTuple):
    """What is stored of one user.

    Attributes:
        time_s: When its estimate was stored.
        stamp: Opaque; every write of the estimate changes it.
        arrival_s: The latest arrival among its soundings; see `Store.put_estimates`.
        warnings: Those that its latest sounding drew.
        estimate: None if it was not asked for, or cannot be read.
    """

    time_s: float
    stamp: str
    arrival_s: float
    warnings: tuple[str, ...]
    estimate: PathEstimate | None


class Census(NamedTuple):
    """Some users of a cell, the counts of all, and the store's clock."""

    users: dict[str, UserStatus]
    user_count: int
    warned_count: int
    now_s: float


class Skipped(enum.IntEnum):
    """Why one user's estimate was not stored."""

    DELETED = 1
    """The user was deleted after the sounding arrived."""
    OVERTAKEN = 2
    """A sounding that arrived later is stored already."""
    CHANGED = 3
    """The estimate that it was pooled with has been replaced."""


class Versioned(NamedTuple):
    """Opaque state under a key. An absent key has version 0 and no data."""

    version: int
    data: bytes | None


ABSENT = Versioned(0, None)


class Snapshot(NamedTuple):
    """One cell at one instant.

    Attributes:
        generation: Opaque. It changes whenever the cell's estimates are dropped, and never comes back.
        estimates: Named users in the order asked, unknown ones left out; otherwise sorted by id.
        user_count: How many users the cell holds, read or not.
        state: An entry for every key that was asked for.
        now_s: The store's clock, so that ages do not depend on which replica asks.
        instant_s: The clock by which it orders soundings and deletions.
        last_deletion: Opaque; deleting a user changes it. With `user_count` it shows if anyone came or went.
        last_version: The highest that the cell's state has had, under any key and in any geometry.
        stamp: Opaque; for `Store.write_back` to see if the cell's settings or users have changed.
        assumed: Whether it was not read, but is what the cell would be if nothing else had changed it.
    """

    cell: Cell
    generation: str
    estimates: dict[str, StoredEstimate]
    user_count: int
    state: dict[str, Versioned]
    now_s: float
    instant_s: float
    last_deletion: float
    last_version: int
    stamp: bytes = b""
    assumed: bool = False

    @property
    def versions(self) -> dict[str, int]:
        """Of the state that was asked for."""
        return {key: held.version for key, held in self.state.items()}

    def confirms(self, assumed: "Snapshot") -> bool:
        """Whether the cell is as it was assumed to be, but for its estimates."""
        return all(
            getattr(self, name) == getattr(assumed, name) for name in ("generation", "stamp", "versions")
        )

    def age_s(self, user_id: str) -> float:
        """The time since this user's estimate was stored."""
        return max(0.0, self.now_s - self.estimates[user_id].time_s)

    def is_stale(self, user_id: str) -> bool:
        """Whether this user's estimate is older than the cell allows."""
        return self.cell.max_age_s is not None and self.age_s(user_id) > self.cell.max_age_s


class Store(Protocol):
    """Cells, their users' estimates and the scheduler's state.

    Each call on one cell is atomic. A call that names an unknown cell raises `NotFound`, and any call
    raises `Unavailable` when the store cannot be reached.

    A cell's *users* are those that it serves. The ones that it only overhears are kept apart, and a call
    reads those instead when given `overheard`.
    """

    async def put_cell(
        self,
        cell_id: str,
        cell: Cell,
        *,
        replace: bool = True,
        drop_users: bool = True,
        over: Cell | None = None,
    ) -> CellChange | None:
        """Create or change a cell. A new geometry drops its estimates and state.

        Args:
            replace: If not, a cell that exists stays as it is.
            over: If given and the cell is no longer this one, nothing is changed, and None is returned.

        Raises:
            Conflict: There are `MAX_CELLS` already, or users would be dropped without `drop_users`.
        """

    async def cells(self) -> dict[str, Cell]:
        """Every cell, sorted by id."""

    async def delete_cell(self, cell_id: str) -> None:
        """Remove a cell with its estimates and state."""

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
        """Store these users' estimates, and return the users that were skipped.

        Args:
            arrival_s: When the soundings reached the service, on the clock of `Snapshot.instant_s`.
            stamps: For pooled estimates, the `UserStatus.stamp` of each user that had one. These are stored
                in whatever order they arrived, but only over the estimates that they were pooled with.
            warnings: What the soundings drew; a user with a new estimate and no entry loses its old ones.
                An entry without an estimate is kept if the cell holds that user. Only the latest arrival's
                count. They are cut to `rules.bounded`, and left out if there is no room for them.
            served_by: The other cell whose users these are. Each write moves a user to the served or to the
                overheard. One who is served no more counts as `deleted`.

        Raises:
            Conflict: The geometry is no longer that of `generation`, or there is no room. Nothing is stored.
        """

    async def read(
        self,
        cell_id: str,
        users: Sequence[str] | None = None,
        *,
        limit: int | None = None,
        keys: Sequence[str] = (),
        overheard: bool = False,
    ) -> Snapshot:
        """Read a cell, some estimates and some state in one step.

        Args:
            users: Whose estimates to read; None is everyone's, and an empty sequence nobody's.
            limit: With `users=None`, read only so many, the most recently sounded. An estimate is tens
                of kilobytes, so request handlers should always set it.
            keys: The state to read.
        """

    async def users(self, cell_id: str) -> dict[str, float]:
        """The age in seconds of each user's estimate, sorted by id. No estimate is read."""

    async def overheard(self, cell_id: str) -> dict[str, Overheard]:
        """The other cells' users of whom this one holds an estimate, sorted by id."""

    async def deleted(self, cell_id: str, after: float) -> list[str]:
        """The users who were deleted since a `Snapshot.last_deletion`, though some may be back."""

    async def roster(self, cell_id: str) -> Roster:
        """Who is there. For a full cell this takes a small part of the time of `users`."""

    async def census(
        self, cell_id: str, users: Sequence[str], *, estimates: bool = False, overheard: bool = False
    ) -> Census:
        """The status of these users, in the order asked and without unknown ones."""

    async def user_counts(self) -> dict[str, int]:
        """How many users each cell holds, sorted by cell id."""

    async def delete_user(self, cell_id: str, user_id: str) -> None:
        """Forget a served or overheard user, and its soundings in progress; `NotFound` if it is neither."""

    async def swap_state(
        self, cell_id: str, generation: str, expected: Mapping[str, int], values: Mapping[str, bytes | None]
    ) -> bool:
        """Compare and set: write all `values` (None deletes a key), or none.

        Returns False unless `generation` still stands and every key of `expected` has that version.
        The caller bounds the number of keys. A full store still deletes.
        """

    async def write_back(self, cell_id: str, basis: Snapshot, values: Mapping[str, bytes]) -> Snapshot | None:
        """As `swap_state`, over the state in a snapshot. None if that has changed since.

        A store that is slow to ask returns an `assumed` snapshot, which can be the next basis without a read.
        It is refused then unless the cell's settings and users are the same too.
        """

    async def each(self, calls: Sequence[Coroutine[Any, Any, T]]) -> list[T]:
        """Await calls on several cells, side by side if that saves time. A failure leaves none running."""

    async def ping(self) -> None:
        """Return if the store, or any of its shards, takes writes."""

    async def close(self) -> None:
        """Release connections."""
