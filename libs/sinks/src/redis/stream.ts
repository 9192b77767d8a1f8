import { type Sink, StoreChanged } from '#core/sink';
import { sourceOf, toCloudEvent } from '../cloud-event.js';
import { wrongType } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { ADVANCE_LUA, type Reply } from './marks.js';
import { marksKey, type StreamOptions } from './options.js';
import { markField, STREAM_MARK_LUA } from './stream-marks.js';

// KEYS: the hash of marks if there is a stamp, then each event's stream. ARGV: the request, then each event.
const APPEND = `#!lua${STREAM_MARK_LUA}${ADVANCE_LUA}
local stamp, most = request.stamp, request.most
local first, checked = stamp and 2 or 1, {}
if stamp then
  if not mark or mark.token ~= stamp.token or mark.batches < stamp.batches then return {'changed'} end
  -- So that it fails now, and not after the entries are in.
  if not redis.acl_check_cmd('HSET', marks, '', '') then call('HSET', marks, '', '') end
end
for i = first, #KEYS do
  local stream = KEYS[i]
  if not checked[stream] then
    checked[stream] = true
    if stamp then
      local added = addedTo(stream)
      if added < (mark.streams[stream] or 0) then return {'changed'} end
      mark.streams[stream] = added
    end
    local found = call('TYPE', stream).ok
    if found ~= 'stream' and found ~= 'none' then return {i - 1, found} end
  end
end

for i = first, #KEYS do
  local stream, event = KEYS[i], ARGV[i - first + 2]
  if most then
    call('XADD', stream, 'MAXLEN', most, '*', 'event', event)
  else
    call('XADD', stream, '*', 'event', event)
  end
  if stamp then mark.streams[stream] = mark.streams[stream] + 1 end
end
if not stamp then return {} end
advance(mark, stamp)
call('HSET', marks, request.field, cjson.encode(mark))
return {'counted', mark.batches}`;

/** An entry per event. Redis picks its id, so a repeat or a re-drive is always a new entry. */
export function streamWriter(options: StreamOptions, evaluate: Evaluate): Sink['write'] {
  const { stream, perType, maxLength, source } = options;
  return async (events, context) => {
    const { outboxId, stamp, signal } = context;
    const streams = events.map(({ type }) => (perType ? `${stream}:${type}` : stream));
    const entries = events.map((event) => toCloudEvent(event, sourceOf(source, outboxId)));
    const keys = stamp ? [marksKey(stream), ...streams] : streams;
    const request = { stamp, field: stamp && markField(context), most: maxLength?.toString() };
    const values = [JSON.stringify(request), ...entries];
    const [what, value] = (await evaluate(signal, APPEND, keys, values)) as Reply;
    if (what === 'changed') throw new StoreChanged();
    if (what === 'counted') stamp?.counted(Number(value));
    if (typeof what !== 'number') return;
    const isMarks = stamp !== undefined && what === 0;
    throw wrongType({
      key: keys[what] as string,
      found: String(value),
      wanted: isMarks ? 'hash' : 'stream',
      stopsAll: !perType || isMarks,
    });
  };
}
