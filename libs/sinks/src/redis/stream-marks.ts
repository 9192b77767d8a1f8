import { quote } from '#core';
import { type StoreMark, type StoreMarks, Unmarkable, type WriteContext } from '#core/sink';
import { renames } from '../marks.js';
import { isDenied, wrongType } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { marksKey, type StreamOptions } from './options.js';

/** ARGV[1] is the request. If that names a field, KEYS[1] is the hash of marks. */
export const LOAD_MARK_LUA = `
local call, marks, request, mark = redis.call, KEYS[1], cjson.decode(ARGV[1])
if request.field then
  local found = call('TYPE', marks).ok
  if found ~= 'hash' and found ~= 'none' then return {0, found} end
  local stored = call('HGET', marks, request.field)
  mark = stored and cjson.decode(stored)
end
`;

/**
 * The start of every script that uses a stream's mark.
 *
 * For each stream, the mark notes how many entries were ever added. Reading and trimming leave that
 * number alone, so it falls only if the stream was deleted, evicted or replaced.
 */
export const STREAM_MARK_LUA = `${LOAD_MARK_LUA}
-- A user without XINFO learns only that the stream exists, which counts as the number that was noted.
local function addedTo(stream)
  if call('TYPE', stream).ok ~= 'stream' then return 0 end
  local info = redis.pcall('XINFO', 'STREAM', stream)
  for at = 1, #info, 2 do
    if info[at] == 'entries-added' then return info[at + 1] end
  end
  return mark and mark.streams[stream] or 1
end
`;

// KEYS: the hash of marks, then the only stream, unless each type has its own.
const SURVEY_LUA = `
local streams, damaged = {}, false
local function look(stream, noted)
  local added = addedTo(stream)
  streams[stream], damaged = added > 0 and added or nil, damaged or added < noted
end
if KEYS[2] then look(KEYS[2], 0) end
for stream, noted in pairs(mark and mark.streams or {}) do look(stream, noted) end
`;

const readLua = (start: string): string => `#!lua flags=no-writes${start}${SURVEY_LUA}
return {'read', cjson.encode({empty = next(streams) == nil, mark = mark and {
  token = mark.token, batches = mark.batches, newest = mark.newest, latest = mark.latest, damaged = damaged} or cjson.null})}`;

const claimLua = (start: string): string => `#!lua${start}${SURVEY_LUA}
local claim = request.claim
if (mark and mark.token or cjson.null) ~= claim.replaces or damaged and not request.renames then return {'kept'} end
call('HSET', marks, request.field, cjson.encode({
  token = claim.token, batches = math.max(claim.batches, mark and mark.batches or 0), newest = '', latest = '', streams = streams}))
return {'claimed'}`;

export function markField({ outboxId, firstName }: WriteContext): string {
  return `${outboxId} ${firstName}`;
}

export function marksInTheWay(key: string, found: string): Error {
  return wrongType({ key, found, wanted: 'hash', stopsAll: true });
}

/** The marks of anything that counts what was ever added to it. `start` loads the mark and defines `addedTo(key)`. */
export function countedMarks(
  start: string,
  keys: readonly [marks: string, only?: string],
  evaluate: Evaluate,
): StoreMarks {
  async function run(script: string, request: object, context: WriteContext): Promise<string> {
    const values = [JSON.stringify({ ...request, field: markField(context) })];
    const reply = await evaluate(context.signal, script, keys as readonly string[], values);
    const [what, value = ''] = reply as [string | 0, string?];
    if (what === 0) throw marksInTheWay(keys[0], value);
    return value;
  }

  return {
    read: async (context) =>
      JSON.parse(await run(readLua(start), {}, context)) as {
        mark: StoreMark | null;
        empty: boolean;
      },
    async claim(claim, context) {
      await run(claimLua(start), { claim, renames: renames(claim) }, context);
    },
  };
}

export function streamMarks({ stream, perType }: StreamOptions, evaluate: Evaluate): StoreMarks {
  const key = marksKey(stream);
  return countedMarks(STREAM_MARK_LUA, perType ? [key] : [key, stream], (...call) =>
    evaluate(...call).catch((error: unknown) => {
      if (!isDenied(error)) throw error;
      throw new Unmarkable(
        `The destination's user lacks rights on Ferrybox's bookkeeping hash ${quote(key)}. Grant it that key, with +hget, +hset and +xinfo|stream.`,
      );
    }),
  );
}
