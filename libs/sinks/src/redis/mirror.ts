import { newestByKey, otherOutbox, type Sink, StoreChanged } from '#core/sink';
import { wrongType } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { MARK_LUA, runScript, STAMP_LUA } from './marks.js';
import { versionsKey } from './options.js';

const OTHER_OUTBOX = 'other outbox';

// KEYS: the hash of versions, then each event's Redis key. ARGV: the request, then each event's epoch,
// version and payload. A tombstone's payload is an empty string, which no JSON is.
// A key's record is its version and outbox, and then its epoch unless that is 0.
// Versions are compared as text, because a Lua number is exact only up to 2^53.
// Each call costs more than its work, so what can be joined is, as far as unpack() allows.
const MIRROR = `#!lua${MARK_LUA}${STAMP_LUA}
local match, sub, names, values = string.match, string.sub, KEYS, ARGV
local outbox, keyAt = request.outboxId, #request.prefix + 1
local objection = stamp and admit()
if objection then return objection end
for i = 2, #names do
  local found = call('TYPE', names[i]).ok
  if found ~= 'hash' and found ~= 'none' then return {i - 1, found} end
end

local due, stale, raised, n = {}, {}, {}, 0
for i = 2, #names do
  local key, epoch, version = sub(names[i], keyAt), values[3 * i - 4], values[3 * i - 3]
  local known, owner, knownEpoch = match(call('HGET', versions, key) or '', '^(%d+) (%S+) ?(%d*)$')
  if known and owner ~= outbox then return {i - 1, '${OTHER_OUTBOX}'} end
  local ahead = known and tonumber(epoch) - (tonumber(knownEpoch) or 0) or 1
  if ahead > 0 or ahead == 0 and (#version > #known or (#version == #known and version >= known)) then
    n = n + 1
    due[n], stale[n] = i, names[i]
    raised[2 * n - 1], raised[2 * n] = key, version .. ' ' .. outbox .. (epoch == '0' and '' or ' ' .. epoch)
  end
end

for from = 1, n, 500 do
  local to = math.min(from + 499, n)
  call('HSET', versions, unpack(raised, 2 * from - 1, 2 * to))
  call('DEL', unpack(stale, from, to))
end
local written = {}
for _, i in ipairs(due) do
  local version, payload = values[3 * i - 3], values[3 * i - 2]
  if payload ~= '' then
    call('HSET', names[i], 'key_version', version, 'payload', payload)
    written[#written + 1] = names[i]
  end
end
if stamp then return count(written) end
afterRemoval()
return {}`;

/**
 * A hash per key, with its newest snapshot. Versions are kept in one more hash, where they outlive
 * a deleted key, so that an older event cannot bring it back.
 */
export function mirrorWriter(prefix: string, evaluate: Evaluate): Sink['write'] {
  return async (events, context) => {
    const { outboxId, stamp } = context;
    const keys: string[] = [];
    const values: string[] = [];
    for (const [key, { epoch = 0, keyVersion, tombstone, payloadJson }] of newestByKey(events)) {
      keys.push(prefix + key);
      values.push(String(epoch), keyVersion ?? '0', tombstone ? '' : payloadJson);
    }
    const call = { script: MIRROR, request: { outboxId, prefix, stamp }, keys, values };
    const [what, value] = await runScript(evaluate, prefix, context, call);
    if (what === 'changed') throw new StoreChanged();
    if (what === 'counted') stamp?.counted(Number(value));
    if (typeof what !== 'number') return;
    const key = keys[what - 1] as string;
    if (value === OTHER_OUTBOX) throw otherOutbox(key.slice(prefix.length), versionsKey(prefix));
    throw wrongType({ key, found: String(value), wanted: 'hash', stopsAll: false });
  };
}
