import { createHash } from 'node:crypto';
import type { Difference, StoredEvent, StoreReader } from '#core/sink';
import { inMirror } from '../differences.js';
import type { Evaluate } from './evaluate.js';
import { patternOf, versionsKey } from './options.js';

// Redis serves nobody else while a script runs.
const KEYS_AT_ONCE = 500;

// KEYS: the hash of versions, then each event's Redis key. ARGV: the prefix.
// It gives digests, so that a reply is short however large the payloads are.
const READ = `#!lua flags=no-writes
local call, versions, keyAt, all = redis.call, KEYS[1], #ARGV[1] + 1, {}
for i = 2, #KEYS do
  local kind, version, digest, others = call('TYPE', KEYS[i]).ok, '', '', 0
  local hash = kind == 'hash' and call('HGETALL', KEYS[i]) or {}
  for at = 1, #hash, 2 do
    if hash[at] == 'key_version' then version = hash[at + 1]
    elseif hash[at] == 'payload' then digest = redis.sha1hex(hash[at + 1])
    else others = others + 1 end
  end
  all[i - 1] = {call('HGET', versions, string.sub(KEYS[i], keyAt)) or '', kind, version, digest, others}
end
return cjson.encode(all)`;

// KEYS: the hash of versions, for its slot. ARGV: the cursor, and the pattern.
const LIST = `#!lua flags=no-writes
local page, versions = redis.call('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', ${KEYS_AT_ONCE * 2}), {}
for i, name in ipairs(page[2]) do
  local version = redis.pcall('HGET', name, 'key_version')
  versions[i] = type(version) == 'string' and string.sub(version, 1, 20) or ''
end
return {page[1], page[2], versions}`;

type Found = [record: string, kind: string, version: string, digest: string, others: number];
type Page = [cursor: string, names: string[], versions: string[]];

export function mirrorReader(prefix: string, evaluate: Evaluate): StoreReader {
  const versions = versionsKey(prefix);
  const pattern = patternOf(prefix);
  return {
    async compare(events, { signal, outboxId }) {
      const differences: Difference[] = [];
      for (let from = 0; from < events.length; from += KEYS_AT_ONCE) {
        const some = events.slice(from, from + KEYS_AT_ONCE);
        const names = some.map(({ key }) => prefix + (key ?? ''));
        const reply = await evaluate(signal, READ, [versions, ...names], [prefix]);
        const found = JSON.parse(reply as string) as Found[];
        differences.push(
          ...some.flatMap((event, at) => judge(event, outboxId, found[at] as Found)),
        );
      }
      return differences;
    },

    async list(after, { signal }) {
      const page = await evaluate(signal, LIST, [versions], [after ?? '0', pattern]);
      const [cursor, names, found] = page as Page;
      return {
        rows: names.map((name, at) => ({
          key: name.slice(prefix.length),
          keyVersion: found[at] || null,
        })),
        next: cursor === '0' ? null : cursor,
      };
    },
  };
}

function judge(event: StoredEvent, outboxId: string, found: Found): Difference[] {
  const [record, kind, version, digest, others] = found;
  if (kind !== 'hash' && kind !== 'none') {
    const detail = `Its Redis key holds a ${kind}, which the sink does not overwrite. Delete that, then repair.`;
    return [{ seq: event.seq, kind: 'altered', detail, beyondRepair: true }];
  }
  const differing = [
    version !== event.keyVersion && 'key_version',
    digest !== createHash('sha1').update(event.payloadJson).digest('hex') && 'payload',
    others > 0 && 'other fields',
  ].filter((name) => name !== false);
  const [, keyVersion, owner, epoch = 0] = /^(\d+) (\S+)(?: (\d+))?$/.exec(record) ?? [];
  return inMirror(event, outboxId, {
    differing: kind === 'hash' ? differing : undefined,
    recorded:
      keyVersion && owner ? { keyVersion, epoch: Number(epoch), outboxId: owner } : undefined,
  });
}
