import { newestByKey, otherOutbox } from '../mirror.js';
import { wrongType } from './classify.js';
import { versionsKey } from './options.js';
import type { Store } from './store.js';

const OTHER_OUTBOX = 'other outbox';

// KEYS: the hash of versions, then each event's Redis key. ARGV: the outbox's id and the prefix,
// then each event's version and payload. A tombstone's payload is an empty string, which no JSON is.
// Versions are compared as text, because a Lua number is exact only up to 2^53.
// Each call costs more than its work, so what can be joined is, as far as unpack() allows.
const MIRROR = `#!lua
local call, match, sub, names, values = redis.call, string.match, string.sub, KEYS, ARGV
local versions, outbox, keyAt = names[1], values[1], #values[2] + 1
for i = 1, #names do
  local found = call('TYPE', names[i]).ok
  if found ~= 'hash' and found ~= 'none' then return {i - 1, found} end
end

local due, stale, raised, count = {}, {}, {}, 0
for i = 2, #names do
  local key, version = sub(names[i], keyAt), values[2 * i - 1]
  local known, owner = match(call('HGET', versions, key) or '', '^(%d+) (.+)$')
  if known and owner ~= outbox then return {i - 1, '${OTHER_OUTBOX}'} end
  if not known or #version > #known or (#version == #known and version >= known) then
    count = count + 1
    due[count], stale[count] = i, names[i]
    raised[2 * count - 1], raised[2 * count] = key, version .. ' ' .. outbox
  end
end

for from = 1, count, 500 do
  local to = math.min(from + 499, count)
  call('HSET', versions, unpack(raised, 2 * from - 1, 2 * to))
  call('DEL', unpack(stale, from, to))
end
for _, i in ipairs(due) do
  local version, payload = values[2 * i - 1], values[2 * i]
  if payload ~= '' then call('HSET', names[i], 'key_version', version, 'payload', payload) end
end
return {}`;

type Reply = [] | [index: number, found: string];

/**
 * A hash per key, with its newest snapshot. Versions are kept in one more hash, where they outlive
 * a deleted key, so that an older event cannot bring it back.
 */
export function mirrorStore(prefix: string): Store {
  const versions = versionsKey(prefix);
  return {
    oneKey: false,
    async write(evaluate, events, outboxId) {
      const names = [versions];
      const values = [outboxId, prefix];
      for (const [key, { keyVersion, tombstone, payloadJson }] of newestByKey(events)) {
        names.push(prefix + key);
        values.push(keyVersion ?? '0', tombstone ? '' : payloadJson);
      }
      const reply = (await evaluate(MIRROR, names, values)) as Reply;
      if (reply.length === 0) return;
      const [index, found] = reply;
      const key = names[index] as string;
      if (found === OTHER_OUTBOX) throw otherOutbox(key.slice(prefix.length), versions);
      throw wrongType({ key, found, wanted: 'hash', stopsAll: key === versions });
    },
  };
}
