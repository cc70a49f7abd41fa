"""The Lua that Redis runs. Each script is one atomic step and one round trip.

A cell's scripts get the keys of `cell_keys` or `all_keys`, and answer nil if there is no such cell. Times are
whole microseconds by Redis's clock, kept as text because Lua would print them to 14 digits only.

A full Redis judges a script by its first write. Those that add begin with a command that it refuses, and
those that free memory with one that it allows.
"""

import functools
import hashlib
from collections.abc import Callable

from blindbeam.store.protocol import Skipped
from blindbeam.store.rules import KEPT_DELETIONS, MAX_CELLS, MAX_USERS

REGISTRY_KEY = "blindbeam:cells"
"""A sorted set of the cells' ids, scored by when each was last put."""

REFUSED, DONE, FULL = 0, 1, 2


@functools.lru_cache(maxsize=4 * MAX_CELLS)
def cell_keys(cell_id: str, overheard: bool = False) -> tuple[str, ...]:
    """Those of a cell and of its served users or, in the same places, of those that it overhears.

    The braces are a hash tag, which keeps them on one node of a cluster.
    """
    prefix = f"blindbeam:{{{cell_id}}}:"
    users = prefix + "overheard:" * overheard
    return (
        prefix + "cell",  # hash: record, geometry, generation, last_version, last_time, last_write
        users + "estimates",  # hash: user -> record
        users + "times",  # sorted set: user, by time of sounding
        prefix + "state",  # hash: key -> the scheduler's bytes
        prefix + "versions",  # hash: key -> version of those bytes
        prefix + "arrivals",  # hash: user -> when its latest sounding reached the service
        prefix + "deletions",  # sorted set: the last users deleted or handed over, by time
        users + "warnings",  # hash: user -> the record of its latest sounding's warnings, if it drew any
    )


def all_keys(cell_id: str, overheard: bool = False) -> tuple[str, ...]:
    """`cell_keys`, the other users' three, and a hash of the cell that serves each overheard user."""
    _, estimates, times, *_, warnings = cell_keys(cell_id, not overheard)
    return *cell_keys(cell_id, overheard), estimates, times, warnings, f"blindbeam:{{{cell_id}}}:served_by"


_PRELUDE = f"""
local cell, estimates, times, state, versions, arrivals, deletions, warnings,
  other_estimates, other_times, other_warnings, served_by = unpack(KEYS)
local REFUSED, DONE, FULL = {REFUSED}, {DONE}, {FULL}
local function now()
  local clock = redis.call('TIME')
  return clock[1] .. string.format('%06d', clock[2])
end
local function note_deletion(user)
  redis.call('ZADD', deletions, now(), user)
  redis.call('ZREMRANGEBYRANK', deletions, 0, -1 - {KEPT_DELETIONS})
end
local function last_deletion()
  return redis.call('ZRANGE', deletions, -1, -1, 'WITHSCORES')[2] or '0'
end
local function remove_other(user)
  if redis.call('ZREM', other_times, user) == 0 then return false end
  redis.call('HDEL', other_estimates, user)
  redis.call('HDEL', other_warnings, user)
  redis.call('HDEL', served_by, user)
  return true
end
"""


class Script:
    """Lua source, and the digest by which Redis remembers it. Few need `all_keys`, and each costs time."""

    def __init__(self, body: str, keys: Callable[[str, bool], tuple[str, ...]] = cell_keys) -> None:
        self.keys = keys
        self.source = _PRELUDE + body
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


# record, a fresh generation, replace (0 or 1), drop users (0 or 1), the record to replace or '', geometry,
# compatible geometries... -> created and dropped users, REFUSED, or the old record if it holds users
PUT_CELL = Script(
    """
local geometry, record = unpack(redis.call('HMGET', cell, 'geometry', 'record'))
if geometry and ARGV[3] == '0' then return {0, 0} end
if ARGV[5] ~= '' and record ~= ARGV[5] then return REFUSED end
local same = false
for i = 6, #ARGV do same = same or geometry == ARGV[i] end
local dropped = redis.call('ZCARD', times)
if geometry and not same and ARGV[4] == '0' and dropped + redis.call('ZCARD', other_times) > 0 then
  return record
end
redis.call('HSET', cell, 'record', ARGV[1], 'geometry', ARGV[6])
if same then return {0, 0} end
redis.call('HSET', cell, 'generation', ARGV[2])
redis.call('UNLINK', unpack(KEYS, 2))
return {geometry and 0 or 1, dropped}
""",
    all_keys,
)

# -> record, user count
GET_CELL = Script("""
local record = redis.call('HGET', cell, 'record')
return record and {record, redis.call('ZCARD', times)}
""")

DELETE_CELL = Script(
    """
if redis.call('UNLINK', unpack(KEYS)) == 0 then return nil end
return DONE
""",
    all_keys,
)

# generation, arrival, JSON {user: stamp} or '', JSON {user: record of warnings} or '', the serving cell or
# '', then user, record... -> REFUSED, FULL, DONE if nobody was skipped, or else JSON {user: why}
PUT_ESTIMATES = Script(
    f"""
local head = redis.call('HMGET', cell, 'generation', 'last_time')
if not head[1] then return nil end
if head[1] ~= ARGV[1] then return REFUSED end
local time, arrival = now(), tonumber(ARGV[2])
local stamps = ARGV[3] ~= '' and cjson.decode(ARGV[3])
-- An instant in the future was taken before the clock was set back, and orders nothing.
local function after_arrival(instant)
  return instant and tonumber(instant) > arrival and tonumber(instant) <= tonumber(time)
end
local count, taken, overtaken, skipped = redis.call('ZCARD', times), {{}}, {{}}, {{}}
for i = 6, #ARGV, 2 do
  local user = ARGV[i]
  local stamp = redis.call('ZSCORE', times, user)
  local moves = not stamp and redis.call('ZSCORE', other_times, user)
  overtaken[i] = (stamp or moves) and after_arrival(redis.call('HGET', arrivals, user))
  if after_arrival(redis.call('ZSCORE', deletions, user)) and redis.call('HEXISTS', served_by, user) == 0 then
    skipped[user] = {Skipped.DELETED}
  elseif stamps and not moves and (stamps[user] or false) ~= stamp then
    skipped[user] = {Skipped.CHANGED}
  elseif overtaken[i] and (moves or not stamps) then
    skipped[user] = {Skipped.OVERTAKEN}
  else
    table.insert(taken, i)
    if not stamp then count = count + 1 end
  end
end
if count > {MAX_USERS} then return FULL end
-- Replicas tell a user's soundings apart by their times, so a coarse clock must not repeat one.
local last = tonumber(head[2] or 0)
if last >= tonumber(time) and last < time + 1e6 then time = string.format('%.0f', last + 1) end
redis.call('HSET', cell, 'last_time', time)
for _, i in ipairs(taken) do
  redis.call('HSET', estimates, ARGV[i], ARGV[i + 1])
  redis.call('ZADD', times, time, ARGV[i])
  if remove_other(ARGV[i]) and ARGV[5] ~= '' then note_deletion(ARGV[i]) end
  if not overtaken[i] then
    redis.call('HSET', arrivals, ARGV[i], ARGV[2])
    if ARGV[5] ~= '' then redis.call('HSET', served_by, ARGV[i], ARGV[5]) end
  end
end
if redis.call('EXISTS', warnings) == 1 then
  for _, i in ipairs(taken) do
    if not overtaken[i] then redis.call('HDEL', warnings, ARGV[i]) end
  end
end
for user, record in pairs(ARGV[4] ~= '' and cjson.decode(ARGV[4]) or {{}}) do
  local late = skipped[user] or after_arrival(redis.call('HGET', arrivals, user))
  if not late and redis.call('ZSCORE', times, user) then redis.call('HSET', warnings, user, record) end
end
return next(skipped) and cjson.encode(skipped) or DONE
""",
    all_keys,
)

# JSON [users or how many of the newest, {user: time of the caller's copy}, state keys]
# -> JSON [[generation, user count, now, last deletion, last version, last write], users found, their times,
#    state versions], the cell's record, the records of the users whose time is not the caller's, the state.
# The small things travel as JSON because redis-py spends microseconds on every element of a reply.
READ = Script("""
local head = redis.call('HMGET', cell, 'record', 'generation', 'last_version', 'last_write')
if not head[1] then return nil end
local users, copies, keys = unpack(cjson.decode(ARGV[1]))
local reply, found, found_times, key_versions = {'', head[1]}, {}, {}, {}
local function add(user, time)
  if not time then return end
  table.insert(found, user)
  table.insert(found_times, time)
  if copies[user] ~= time then table.insert(reply, redis.call('HGET', estimates, user)) end
end
if type(users) == 'table' then
  for _, user in ipairs(users) do add(user, redis.call('ZSCORE', times, user)) end
elseif users > 0 then
  local newest = redis.call('ZREVRANGE', times, 0, users - 1, 'WITHSCORES')
  for i = 1, #newest, 2 do add(newest[i], newest[i + 1]) end
end
for _, key in ipairs(keys) do
  table.insert(reply, redis.call('HGET', state, key))
  table.insert(key_versions, redis.call('HGET', versions, key) or '0')
end
local about = {head[2], redis.call('ZCARD', times), now(), last_deletion(), head[3] or '0', head[4] or '0'}
reply[1] = cjson.encode({about, found, found_times, key_versions})
return reply
""")

# -> JSON [now, [user, time, user, time...]]
USERS = Script("""
if redis.call('EXISTS', cell) == 0 then return nil end
return cjson.encode({now(), redis.call('ZRANGE', times, 0, -1, 'WITHSCORES')})
""")

# -> JSON [now, [user, time, user, time...], [user, serving cell...]]
OVERHEARD = Script(
    """
if redis.call('EXISTS', cell) == 0 then return nil end
local listed = redis.call('ZRANGE', other_times, 0, -1, 'WITHSCORES')
return cjson.encode({now(), listed, redis.call('HGETALL', served_by)})
""",
    all_keys,
)

# a bound on the time -> the users deleted since
DELETED = Script("""
if redis.call('EXISTS', cell) == 0 then return nil end
return redis.call('ZRANGEBYSCORE', deletions, ARGV[1], '+inf')
""")

# -> JSON [users], JSON [users with warnings]
ROSTER = Script("""
if redis.call('EXISTS', cell) == 0 then return nil end
return {cjson.encode(redis.call('HKEYS', estimates)), cjson.encode(redis.call('HKEYS', warnings))}
""")

# JSON [users, whether with estimates] -> JSON [user count, warned count, now, [[user, time, arrival,
# has warnings]...]], then each one's warnings and estimate
CENSUS = Script("""
if redis.call('EXISTS', cell) == 0 then return nil end
local users, whole = unpack(cjson.decode(ARGV[1]))
local reply, found, clock = {''}, {}, now()
for _, user in ipairs(users) do
  local time = redis.call('ZSCORE', times, user)
  if time then
    local record, arrival = redis.call('HGET', warnings, user), redis.call('HGET', arrivals, user) or '0'
    arrival = tonumber(arrival) <= tonumber(clock) and arrival or '0'
    table.insert(found, {user, time, arrival, record ~= false})
    if record then table.insert(reply, record) end
    if whole then table.insert(reply, redis.call('HGET', estimates, user)) end
  end
end
reply[1] = cjson.encode({redis.call('ZCARD', times), redis.call('HLEN', warnings), clock, found})
return reply
""")

# user
DELETE_USER = Script(
    """
if redis.call('EXISTS', cell) == 0 then return nil end
redis.call('ZREM', times, ARGV[1])
redis.call('HDEL', arrivals, ARGV[1])
redis.call('HDEL', warnings, ARGV[1])
note_deletion(ARGV[1])
return (redis.call('HDEL', estimates, ARGV[1]) == 1 or remove_other(ARGV[1])) and DONE or REFUSED
""",
    all_keys,
)

# generation, JSON {key: expected version}, JSON [keys to delete], an assumed stamp or '', then key, data,
# key, data... -> REFUSED, or the version and the time of the write
# The stamp holds the time of the last write, since versions repeat after Redis has lost some.
SWAP_STATE = Script("""
local generation, record, written = unpack(redis.call('HMGET', cell, 'generation', 'record', 'last_write'))
if not generation then return nil end
if generation ~= ARGV[1] then return REFUSED end
if ARGV[4] ~= '' then
  local stamp = table.concat({record, redis.call('ZCARD', times), last_deletion(), written or '0'}, ' ')
  if stamp ~= ARGV[4] then return REFUSED end
end
for key, expected in pairs(cjson.decode(ARGV[2])) do
  if tonumber(redis.call('HGET', versions, key) or 0) ~= expected then return REFUSED end
end
local version, time = #ARGV > 4 and redis.call('HINCRBY', cell, 'last_version', 1), now()
if version then redis.call('HSET', cell, 'last_write', time) end
for _, key in ipairs(cjson.decode(ARGV[3])) do
  redis.call('HDEL', state, key)
  redis.call('HDEL', versions, key)
end
for i = 5, #ARGV, 2 do
  redis.call('HSET', state, ARGV[i], ARGV[i + 1])
  redis.call('HSET', versions, ARGV[i], version)
end
return {version, time}
""")

# The registry's scripts get REGISTRY_KEY alone.

# cell id, most cells
REGISTER = Script("""
if not redis.call('ZSCORE', KEYS[1], ARGV[1]) and redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then
  return FULL
end
redis.call('ZADD', KEYS[1], now(), ARGV[1])
return DONE
""")

# least age in microseconds -> the ids registered at least so long ago
REGISTERED = Script("""
return redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', string.format('%.0f', now() - ARGV[1]))
""")
