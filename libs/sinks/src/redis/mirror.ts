import { newestByKey, otherOutbox } from '../mirror.js';
import { wrongType } from './classify.js';
import { versionsKey } from './options.js';
import type { Store } from './store.js';

const OTHER_OUTBOX = 'other outbox';

// KEYS: the hash of versions, then each event's Redis key. ARGV: the outbox's id, then each
// event's key, version and payload. A tombstone's payload is an empty string, which no JSON is.
// Versions are compared as text, because a Lua number is exact only up to 2^53.
const MIRROR = `#!lua
local versions, outbox = KEYS[1], ARGV[1]
for i, name in ipairs(KEYS) do
  local found = redis.call('TYPE', name).ok
  if found ~= 'hash' and found ~= 'none' then return {i - 1, found} end
end

local due = {}
for i = 2, #KEYS do
  local key, version, payload = unpack(ARGV, 3 * i - 4, 3 * i - 2)
  local known, owner = string.match(redis.call('HGET', versions, key) or '', '^(%d+) (.+)$')
  if known and owner ~= outbox then return {i - 1, '${OTHER_OUTBOX}'} end
  if not known or #version > #known or (#version == #known and version >= known) then
    table.insert(due, {KEYS[i], key, version, payload})
  end
end

for _, event in ipairs(due) do
  local name, key, version, payload = unpack(event)
  redis.call('HSET', versions, key, version .. ' ' .. outbox)
  redis.call('DEL', name)
  if payload ~= '' then redis.call('HSET', name, 'key_version', version, 'payload', payload) end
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
      const newest = [...newestByKey(events)];
      const names = [versions, ...newest.map(([key]) => prefix + key)];
      const values = newest.flatMap(([key, { keyVersion, tombstone, payloadJson }]) => [
        key,
        keyVersion ?? '0',
        tombstone ? '' : payloadJson,
      ]);
      const reply = (await evaluate(MIRROR, names, [outboxId, ...values])) as Reply;
      if (reply.length === 0) return;
      const [index, found] = reply;
      const key = names[index] as string;
      if (found === OTHER_OUTBOX) throw otherOutbox(key.slice(prefix.length), versions);
      throw wrongType({ key, found, wanted: 'hash', stopsAll: key === versions });
    },
  };
}
