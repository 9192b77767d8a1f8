import { randomUUID } from 'node:crypto';
import { toCopy } from '../../support/sinks.js';

const WAITING = `local jobs = {}
for _, id in ipairs(redis.call('LRANGE', ARGV[1] .. 'wait', 0, -1)) do
  jobs[#jobs + 1] = redis.call('HGET', ARGV[1] .. id, 'data')
end
return jobs`;
const WIPE = `for _, name in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', name) end`;

/** A new queue on a server of `startRedis`. It is read with no connection of its own, so that works after a restart. */
export function queueOn(redis) {
  const queue = randomUUID();
  return {
    options: { url: redis.url, queue },
    read: async () =>
      (await redis.command('EVAL', WAITING, 0, `bull:${queue}:`)).toReversed().map(toCopy),
    empty: () => redis.command('EVAL', WIPE, 0, `bull:${queue}:*`),
  };
}
