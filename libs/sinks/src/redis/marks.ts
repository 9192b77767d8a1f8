import type { StoreMark, StoreMarks, WriteContext } from '#core/sink';
import { renames } from '../marks.js';
import { wrongType } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { patternOf, versionsKey } from './options.js';

const WITNESSES = 16;
const SCAN_ON = 'scan on';
const GIVE_UP = 'give up';
const SHARE_FOR_SCANS = 0.25;

/**
 * The start of every script that uses a mark. KEYS[1] is the hash of versions, and ARGV[1] is the request.
 *
 * A mark is a field of that hash, so it is lost with the versions and needs no right of its own. Redis
 * cannot count the keys of a prefix, so the mark names a few as `witnesses`. Only when all of those are
 * gone does `sight()` scan for another, a page for each run of the script.
 */
export const MARK_LUA = `
local call, versions, request = redis.call, KEYS[1], cjson.decode(ARGV[1])
local versionsType = call('TYPE', versions).ok
if versionsType ~= 'hash' and versionsType ~= 'none' then return {0, versionsType} end
local stored = request.field and call('HGET', versions, request.field)
local mark = stored and cjson.decode(stored)
-- How often a destination has found the prefix empty. The others that share it may look only after its refill.
local EMPTYINGS = '\\0emptyings'
local emptyings = tonumber(call('HGET', versions, EMPTYINGS) or 0)
local missedEmptying = mark and #mark.witnesses > 0 and mark.emptyings ~= emptyings or false

local function living(names)
  local found, seen = {}, {}
  for _, name in ipairs(names) do
    if #found == ${WITNESSES} then break end
    if not seen[name] and redis.pcall('TYPE', name).ok == 'hash' then found[#found + 1] = name end
    seen[name] = true
  end
  return found
end

-- No cursor comes back if the user may not scan, or the time for it is up.
local function scan(cursor)
  if cursor == '${GIVE_UP}' then return {} end
  local page = redis.pcall('SCAN', cursor, 'MATCH', request.pattern, 'COUNT', 1000)
  if page.err then return {} end
  return living(page[2]), page[1]
end

-- Some keys that are there, the reply that asks for another page, and whether it could not look.
local function sight(witnesses)
  local found, cursor = living(witnesses), '0'
  if #found == 0 then found, cursor = scan(request.cursor) end
  return found, #found == 0 and cursor and cursor ~= '0' and {'${SCAN_ON}', cursor}, not cursor
end
`;

/** Defines `advance(mark, stamp)`, which counts a batch in a mark. */
export const ADVANCE_LUA = `
-- Lua's own comparison follows the server's locale.
local function higher(one, other)
  for at = 1, #one do
    local a, b = one:byte(at), other:byte(at) or -1
    if a ~= b then return a > b and one or other end
  end
  return other
end

local function advance(mark, stamp)
  mark.batches, mark.newest = mark.batches + 1, higher(stamp.newest, mark.newest)
  if stamp.latest ~= cjson.null then mark.latest = stamp.latest end
end
`;

/**
 * Defines `admit()`, which gives a reply if the batch may not be written, `count(written)`, and
 * `afterRemoval()` for a removal that is no batch, as of an erasure.
 */
export const STAMP_LUA = `${ADVANCE_LUA}
local stamp = request.stamp
local function admit()
  if not mark or mark.token ~= stamp.token or mark.batches < stamp.batches or missedEmptying then return {'changed'} end
  if #mark.witnesses == 0 then return end
  local found, more = sight(mark.witnesses)
  if #found == 0 then return more or {'changed'} end
  mark.witnesses = found
end

-- If it takes the last key, that is no damage. Damage from before it must still show.
local wasWitnessed = not stamp and mark and not missedEmptying and #living(mark.witnesses) > 0
local function afterRemoval()
  if not wasWitnessed or #living(mark.witnesses) > 0 then return end
  mark.witnesses = scan('0')
  call('HSET', versions, request.field, cjson.encode(mark))
end

-- Old keys are the least likely to be deleted, and new ones the least likely to be evicted.
local function count(written)
  local old, names = mark.witnesses, {}
  for at = 1, math.min(#old, ${WITNESSES / 2}) do names[at] = old[at] end
  for at = 1, math.min(#written, ${WITNESSES}) do names[#names + 1] = written[at] end
  for at = ${WITNESSES / 2 + 1}, #old do names[#names + 1] = old[at] end
  mark.witnesses = living(names)
  if #mark.witnesses == 0 and #old > 0 then mark.witnesses = scan('0') end
  advance(mark, stamp)
  mark.emptyings = emptyings
  call('HSET', versions, request.field, cjson.encode(mark))
  return {'counted', mark.batches}
end
`;

const READ = `#!lua flags=no-writes${MARK_LUA}
if not mark then return {'read', cjson.encode({mark = cjson.null, empty = versionsType == 'none'})} end
local found, more = {}, false
if #mark.witnesses > 0 then found, more = sight(mark.witnesses) end
return more or {'read', cjson.encode({
  empty = #found == 0 and not mark.unseen,
  mark = {token = mark.token, batches = mark.batches, newest = mark.newest, latest = mark.latest,
    damaged = missedEmptying or #found == 0 and #mark.witnesses > 0}})}`;

// `unseen`: it was adopted with versions, and there was no way to look for its keys.
const CLAIM = `#!lua${MARK_LUA}
local claim, witnesses = request.claim, mark and mark.witnesses or {}
if (mark and mark.token or cjson.null) ~= claim.replaces then return {'kept'} end
local found, more, blind = {}, false, false
if versionsType == 'hash' then found, more, blind = sight(witnesses) end
if more then return more end
local emptied = #found == 0 and #witnesses > 0
if (emptied or missedEmptying) and not request.renames then return {'kept'} end
if emptied and not blind and not missedEmptying then
  emptyings = emptyings + 1
  call('HSET', versions, EMPTYINGS, emptyings)
end
call('HSET', versions, request.field, cjson.encode({
  token = claim.token, batches = math.max(claim.batches, mark and mark.batches or 0), newest = '', latest = '',
  emptyings = emptyings, witnesses = found, unseen = blind and #witnesses == 0 and (not mark or mark.unseen)}))
return {'claimed'}`;

/** A word and its value, or the place in KEYS of a key that is in the way, and why. */
export type Reply = [] | [word: string, value?: string | number] | [index: number, found: string];

interface Call {
  readonly script: string;
  readonly request: object;
  readonly keys?: readonly string[];
  readonly values?: readonly string[];
}

/** Runs a script that starts with `MARK_LUA`, and again for as long as it asks to scan on. */
export async function runScript(
  evaluate: Evaluate,
  prefix: string,
  { outboxId, firstName, timeoutMs, signal }: WriteContext,
  { script, request, keys = [], values = [] }: Call,
): Promise<Reply> {
  const versions = versionsKey(prefix);
  // No event has a key with NUL in it.
  const common = { field: `\0${outboxId} ${firstName}`, pattern: patternOf(prefix), ...request };
  const giveUpAt = performance.now() + timeoutMs * SHARE_FOR_SCANS;
  for (let cursor = '0'; ;) {
    const all = [JSON.stringify({ ...common, cursor }), ...values];
    const reply = (await evaluate(signal, script, [versions, ...keys], all)) as Reply;
    if (reply[0] === 0)
      throw wrongType({ key: versions, found: String(reply[1]), wanted: 'hash', stopsAll: true });
    if (reply[0] !== SCAN_ON) return reply;
    cursor = performance.now() < giveUpAt ? String(reply[1]) : GIVE_UP;
  }
}

export function mirrorMarks(prefix: string, evaluate: Evaluate): StoreMarks {
  return {
    async read(context) {
      const [, json] = await runScript(evaluate, prefix, context, { script: READ, request: {} });
      return JSON.parse(String(json)) as { mark: StoreMark | null; empty: boolean };
    },
    async claim(claim, context) {
      const request = { claim, renames: renames(claim) };
      await runScript(evaluate, prefix, context, { script: CLAIM, request });
    },
  };
}
