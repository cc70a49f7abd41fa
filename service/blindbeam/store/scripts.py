"""Redis's keys, and the Lua that runs several commands as one atomic step. It knows none of the rules.

A cell's scripts get its key `cell` first. Times are whole microseconds by Redis's clock, kept as text because
Lua would print them to 14 digits only. Small things travel as JSON, because redis-py spends microseconds on
every element of a command or a reply.
"""

import functools
from typing import NamedTuple

from blindbeam.store.rules import MAX_CELLS

REGISTRY_KEY = "blindbeam:cells"
"""A sorted set of the cells' ids, scored by when each was last put."""


class Keys(NamedTuple):
    """Those of one cell. The last three are its users', or those of the users that it overhears."""

    cell: str  # hash: record, geometry, generation, last_version, last_time, last_write
    state: str  # hash: key -> the scheduler's bytes
    versions: str  # hash: key -> version of those bytes
    changes: str  # sorted set: the last keys that were listed as changed, by version
    arrivals: str  # hash: user -> when its latest sounding reached the service
    deletions: str  # sorted set: the last users deleted or handed over, by time
    served_by: str  # hash: overheard user -> its cell
    estimates: str  # hash: user -> record
    times: str  # sorted set: user, by the time of that record
    warnings: str  # hash: user -> the record of its latest sounding's warnings, if it drew any


@functools.lru_cache(maxsize=4 * MAX_CELLS)
def cell_keys(cell_id: str, overheard: bool = False) -> Keys:
    """The braces are a hash tag, which keeps a cell's keys on one node of a cluster."""
    names = *Keys._fields[:-3], *("overheard:" * overheard + name for name in Keys._fields[-3:])
    return Keys._make(f"blindbeam:{{{cell_id}}}:{name}" for name in names)


# Replicas tell a user's estimates apart by their times, so a coarse clock must not repeat the cell's last.
_CLOCK = """
local record, generation, last_time, last_version, last_write = unpack(
  redis.call('HMGET', KEYS[1], 'record', 'generation', 'last_time', 'last_version', 'last_write'))
local clock, least = redis.call('TIME'), (last_time or 0) + 1
local now = clock[1] * 1e6 + clock[2]
now = string.format('%.0f', now < least and least < now + 1e6 and least or now)
"""

READ = f"""{_CLOCK}
if not record then return nil end
local queries, records, wanted = unpack(cjson.decode(ARGV[1]))
local reply, answers, found = {{'', record}}, {{}}, {{}}
for i, query in ipairs(queries) do
  if type(query[3]) == 'table' then
    answers[i] = {{}}
    for j, field in ipairs(query[3]) do answers[i][j] = redis.call(query[1], query[2], field) end
  else
    answers[i] = redis.call(unpack(query))
  end
end
for _, at in ipairs(records) do
  table.insert(reply, at[3] ~= last_write and redis.call('HGET', at[1], at[2]))
end
local hash, times, names, copies = unpack(wanted)
local function add(name, time)
  if not time then return end
  table.insert(found, {{name, time}})
  if copies[name] ~= time then table.insert(reply, redis.call('HGET', hash, name)) end
end
if type(names) == 'table' then
  for _, name in ipairs(names) do add(name, redis.call('ZSCORE', times, name)) end
elseif names and names > 0 then
  local newest = redis.call('ZREVRANGE', times, 0, names - 1, 'WITHSCORES')
  for i = 1, #newest, 2 do add(newest[i], newest[i + 1]) end
end
reply[1] = cjson.encode({{now, generation, last_version, answers, found}})
return reply
"""
"""JSON [queries, records, wanted] -> JSON [now, generation, last_version, answers, found], binary records.

A query is a command. One with a list of fields runs for each. A record is named by its hash and field, and
comes as nil if a third word is the cell's `last_write`. `wanted` is empty, or names a hash, the sorted set of
its times, some fields or how many of the newest, and the times of the caller's copies. `found` has those
fields with their times. The binary records are the cell's, the named ones, and the found that have no copy.
"""

NOW, NEXT_VERSION = None, True

SWAP = f"""{_CLOCK}
local version = string.format('%.0f', (last_version or 0) + 1)
local function value(word)
  if word == cjson.null then return now elseif word == true then return version end
  return type(word) == 'number' and ARGV[word] or word
end
local function run(checks, commands)
  for _, check in ipairs(checks) do
    local found, expected = redis.call(unpack(check[1])), value(check[2])
    if found ~= expected and (type(found) ~= 'number' or found > tonumber(expected)) then return false end
  end
  for _, command in ipairs(commands) do
    for i = 3, #command do command[i] = value(command[i]) end
    redis.call(unpack(command))
  end
  return true
end
local expected, checks, steps = unpack(cjson.decode(ARGV[1]))
if generation ~= expected or not run(checks, {{}}) then return record and 0 end
local failed = {{}}
for i, step in ipairs(steps) do
  if not run(unpack(step)) then table.insert(failed, i - 1) end
end
return failed
"""
"""JSON [generation, checks, steps], and then binary records -> the places of the steps whose checks failed.

In another generation, or if one of the first checks fails, nothing runs, and the answer is 0, or nil if there
is no cell. A step is [checks, commands]. A check is [query, its answer], where a count may also be less. A
number stands for that argument of the script, and `NOW` and `NEXT_VERSION` for those.

A full Redis judges a script by its first write. So writes that add must begin with a command that it refuses,
and those that free memory with one that it allows.
"""

RESERVE = """
if not redis.call('ZSCORE', KEYS[1], ARGV[1]) and redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then
  return redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', (redis.call('TIME')[1] - ARGV[3]) .. '000000')
end
redis.call('ZADD', KEYS[1], redis.call('TIME')[1] .. '000000', ARGV[1])
"""
"""A name, the most names, an age in seconds -> nil, or if the set is full, the names that are so old."""
