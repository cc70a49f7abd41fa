"""The connection to a Redis server or cluster: its URL, one deadline a call, and one kind of failure."""

import asyncio
import functools
import hashlib
from collections.abc import Coroutine
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from redis.asyncio import ConnectionPool
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import (
    AuthenticationError,
    ClusterDownError,
    ClusterError,
    NoScriptError,
    OutOfMemoryError,
    ReadOnlyError,
    RedisClusterException,
    RedisError,
)

from blindbeam.errors import Unavailable

T = TypeVar("T")

# The service's admission limit, not the pool, bounds the connections in use.
_OPTIONS: dict[str, Any] = {"protocol": 2, "max_connections": 4096}

# Keys that never exist, scattered over a cluster's hash slots.
_PROBE_KEYS = [f"blindbeam:probe:{index}" for index in range(16)]


class Link:
    """Runs commands. It connects on demand, so it recovers by itself when Redis comes back."""

    def __init__(self, url: str, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._is_cluster = "+cluster" in url.partition(":")[0]
        self._running: set[asyncio.Task[Any]] = set()
        try:
            self._client: Any = _cluster(url, timeout_s) if self._is_cluster else _server(url)
        except (ValueError, TypeError, RedisError, RedisClusterException):
            # The parser's own message may quote the password.
            raise ValueError(
                "the store URL is malformed; write redis://[:PASSWORD@]HOST:PORT[/DB] or "
                "redis+cluster://[:PASSWORD@]HOST:PORT,HOST:PORT, with the password percent-encoded"
            ) from None

    async def run(self, script: str, *arguments: str | bytes | int) -> Any:
        """Run a script. It is not loaded ahead, which would need every node of a cluster to be up."""
        try:
            return await self.call("EVALSHA", _sha1(script), *arguments)
        except NoScriptError:
            return await self.call("EVAL", script, *arguments)

    async def call(self, *command: str | bytes | int) -> Any:
        """Run one command within the deadline, or raise `Unavailable`."""
        cause = "Redis did not answer"
        try:
            async with asyncio.timeout(self._timeout_s):
                if not self._is_cluster:
                    connection = await self._client.get_connection()
                    try:  # If it is interrupted, it closes itself.
                        await connection.send_command(*command)
                        return await connection.read_response()
                    finally:
                        await self._client.release(connection)
                while True:
                    try:
                        # Only its own timeout makes redis-py look for a silent primary's successor.
                        return await asyncio.shield(self._start(self._client.execute_command(*command)))
                    except ClusterDownError:
                        raise
                    except ClusterError:  # redis-py has tired of TRYAGAIN, and nothing has run.
                        cause = "Redis did not finish migrating this cell's hash slot"
        except NoScriptError:
            raise
        except TimeoutError as error:
            raise Unavailable(f"{cause} within {self._timeout_s:g} s; try again") from error
        except AuthenticationError as error:
            raise Unavailable("Redis refused the user name or password of the store URL") from error
        except ReadOnlyError as error:
            if not self._is_cluster:  # It was demoted. Its name may lead to the new primary now.
                await self._client.disconnect(inuse_connections=False)
            raise Unavailable(
                "Redis is a read-only replica; the store URL must lead to the primary"
            ) from error
        except OutOfMemoryError as error:
            raise Unavailable("Redis is out of memory; raise its maxmemory, or delete users") from error
        except (RedisError, RedisClusterException, OSError) as error:
            raise Unavailable(f"Redis is not available ({type(error).__name__}: {error})") from error

    async def probe(self) -> None:
        """Raise `Unavailable` unless some node takes writes. UNLINK is a write that a full Redis allows."""

        async def failure_of(key: str) -> Unavailable | None:
            try:
                await self.call("UNLINK", key)
            except Unavailable as error:
                return error
            return None

        keys = _PROBE_KEYS if self._is_cluster else _PROBE_KEYS[:1]
        probes = [self._start(failure_of(key)) for key in keys]
        for outcome in asyncio.as_completed(probes):  # A node that hangs must not hold up the answer.
            if not (failure := await outcome):
                return
        assert failure
        raise failure

    def _start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """A task that may outlive its caller, but not the link."""
        self._running.add(task := asyncio.create_task(work))
        task.add_done_callback(self._running.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())  # Nobody may wait for it.
        return task

    async def close(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
        await self._client.aclose()


@functools.cache
def _sha1(script: str) -> str:
    return hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()


def _server(url: str) -> ConnectionPool:
    parts = urlsplit(url)
    if parts.scheme != "unix" and not (parts.hostname and (parts.path.strip("/") or "0").isdigit()):
        raise ValueError  # redis-py would fall back to localhost, or to database 0
    # The deadline is ours, around the whole call; redis-py's own would start a task for every write.
    pool = ConnectionPool.from_url(url, retry=Retry(NoBackoff(), 0), socket_timeout=None, **_OPTIONS)
    pool.make_connection()  # type: ignore[no-untyped-call]  # It refuses unknown options.
    return pool


def _cluster(url: str, timeout_s: float) -> RedisCluster:
    parts = urlsplit(url)
    seeds = [urlsplit(f"//{address}") for address in parts.netloc.rpartition("@")[2].split(",")]
    if parts.path.strip("/") not in ("", "0") or parts.query or not all(seed.hostname for seed in seeds):
        raise ValueError
    return RedisCluster(
        startup_nodes=[ClusterNode(str(seed.hostname), seed.port or 6379) for seed in seeds],
        username=unquote(parts.username or "") or None,
        password=unquote(parts.password or "") or None,
        ssl=parts.scheme.startswith("rediss"),
        dynamic_startup_nodes=False,
        # One more try follows a slot to its new node, or replaces a connection that a restart closed.
        retry=Retry(NoBackoff(), 1),
        socket_connect_timeout=timeout_s,
        # Reading the cluster's layout goes node by node, and must get past one that hangs.
        socket_timeout=timeout_s,
        **_OPTIONS,
    )
