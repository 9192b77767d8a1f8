import { ADVANCE_LUA } from '../redis/marks.js';
import { LOAD_MARK_LUA } from '../redis/stream-marks.js';

/** A gap between two batches counts as no longer than this towards `remember`. */
const LONGEST_GAP_MS = 10_000;
/** So that no script keeps Redis busy for long. It is more than a batch adds. */
const MOST_FORGOTTEN = 5000;

/** BullMQ's counter rises with each job, and only `obliterate()` or a loss takes it away. */
export const QUEUE_MARK_LUA = `${LOAD_MARK_LUA}
local function addedTo(counter) return tonumber(call('GET', counter) or 0) end
`;

/**
 * Runs BullMQ's own script for each job that was not added before.
 * KEYS: the hash of marks, the job counter, the set of added ids, and then BullMQ's keys.
 * ARGV: the request, and then for each job its id and BullMQ's values.
 *
 * The set's scores come from a clock that stands still while nothing is delivered. So a relay that
 * was down for days, after it had added a batch and before it could record that, still finds those ids.
 */
export const addJobsLua = (bullmqLua: string): string => `#!lua
local function addJob(KEYS, ARGV)
${bullmqLua}
end
${QUEUE_MARK_LUA}${ADVANCE_LUA}
local stamp, counter, added, base = request.stamp, KEYS[2], KEYS[3], request.base
local count = addedTo(counter)
if stamp and (not mark or mark.token ~= stamp.token or mark.batches < stamp.batches or count < (mark.streams[counter] or 0)) then
  return {'changed'}
end
-- A right that is needed to undo a job, or to record it, must fail now and not then.
for _, words in ipairs({{'HSET', marks, '', ''}, {'ZREM', added, ''}, {'DEL', base}, {'LREM', base, '0', ''}}) do
  if not redis.acl_check_cmd(unpack(words)) then call(unpack(words)) end
end

local time, clockField = call('TIME'), 'clock ' .. request.field
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local last = cjson.decode(call('HGET', marks, clockField) or '{"clock":0,"at":0,"count":0}')
local clock = last.clock + math.max(0, math.min(now - last.at, ${LONGEST_GAP_MS}))
-- The queue was wiped, so an id no longer shows that its job was kept.
if count < last.count then call('UNLINK', added) end
local expired = math.min(call('ZCOUNT', added, '-inf', '(' .. (clock - request.rememberMs)), ${MOST_FORGOTTEN})
if expired > 0 then call('ZREMRANGEBYRANK', added, 0, expired - 1) end

-- Another version's script may answer the same and do less. All jobs take one way, so the first shows that.
local function isQueued(id)
  return addedTo(counter) > count and call('EXISTS', base .. id) == 1 and (
    call('LINDEX', base .. 'wait', 0) == id or call('LINDEX', base .. 'paused', 0) == id
    or call('ZSCORE', base .. 'delayed', id) or call('ZSCORE', base .. 'prioritized', id))
end

local keys, score, proven, failure = {unpack(KEYS, 4)}, string.format('%d', clock)
for at = 2, #ARGV, request.width + 1 do
  local id = ARGV[at]
  if call('ZADD', added, score, id) == 1 and call('EXISTS', base .. id) == 0 then
    local ok, reply = pcall(addJob, keys, {unpack(ARGV, at + 1, at + request.width)})
    if ok and reply == id and not proven then
      ok, proven = pcall(isQueued, id)
      if not ok then reply = proven end
    end
    if not ok or reply ~= id or not proven then
      -- Redis undoes nothing, and BullMQ would take what is left for a job that it has already.
      call('ZREM', added, id)
      call('DEL', base .. id)
      for _, list in ipairs({'wait', 'paused'}) do redis.pcall('LREM', base .. list, 1, id) end
      for _, set in ipairs({'delayed', 'prioritized'}) do redis.pcall('ZREM', base .. set, id) end
      failure = ok and {'unknown'} or {'failed', tostring(type(reply) == 'table' and reply.err or reply)}
      break
    end
  end
end

count = addedTo(counter)
call('HSET', marks, clockField, cjson.encode({clock = clock, at = now, count = count}))
if failure then return failure end
if not stamp then return {} end
mark.streams[counter] = count
advance(mark, stamp)
call('HSET', marks, request.field, cjson.encode(mark))
return {'counted', mark.batches}`;
