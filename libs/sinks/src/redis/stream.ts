import { sourceOf, toCloudEvent } from '../cloud-event.js';
import { wrongType } from './classify.js';
import type { Store } from './store.js';

// KEYS: each event's stream. ARGV: each event, then the most entries to keep, or an empty string.
const APPEND = `#!lua
local checked = {}
for i, stream in ipairs(KEYS) do
  if not checked[stream] then
    local found = redis.call('TYPE', stream).ok
    if found ~= 'stream' and found ~= 'none' then return {i - 1, found} end
    checked[stream] = true
  end
end

local most = ARGV[#ARGV]
for i, stream in ipairs(KEYS) do
  if most == '' then
    redis.call('XADD', stream, '*', 'event', ARGV[i])
  else
    redis.call('XADD', stream, 'MAXLEN', most, '*', 'event', ARGV[i])
  end
end
return {}`;

type Reply = [] | [index: number, found: string];

interface StreamOptions {
  readonly stream: string;
  readonly perType: boolean;
  readonly maxLength?: number;
  readonly source?: string;
}

/** An entry per event. Redis picks its id, so a repeat or a re-drive is always a new entry. */
export function streamStore({ stream, perType, maxLength, source }: StreamOptions): Store {
  const oneKey = !perType;
  return {
    oneKey,
    async write(evaluate, events, { outboxId }) {
      const streams = events.map(({ type }) => (perType ? `${stream}:${type}` : stream));
      const entries = events.map((event) => toCloudEvent(event, sourceOf(source, outboxId)));
      const reply = (await evaluate(APPEND, streams, [
        ...entries,
        String(maxLength ?? ''),
      ])) as Reply;
      if (reply.length === 0) return;
      const [index, found] = reply;
      throw wrongType({ key: streams[index] as string, found, wanted: 'stream', stopsAll: oneKey });
    },
  };
}
