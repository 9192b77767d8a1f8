import { createClient } from 'redis';
import { redisSink } from 'ferrybox/sinks/redis';
import { startRedis } from '../../sinks/servers/redis.js';
import { bodyOf, lastByKey } from './bare.js';

export { programs } from '../../sinks/servers/redis.js';
// A rewrite of the log would slow down whichever side it happened to meet.
export const start = () => startRedis({ 'auto-aof-rewrite-percentage': 0 });

const SUM_OF_VERSIONS = `local sum = 0
  for _, name in ipairs(redis.call('KEYS', ARGV[1])) do sum = sum + redis.call('HGET', name, 'key_version') end
  return sum`;

const streamAt = (server, name) => ({
  stored: () => server.command('XLEN', name),
  empty: () => server.command('DEL', name),
});

const mirrorAt = (server, prefix) => ({
  stored: () => server.command('EVAL', SUM_OF_VERSIONS, 0, `${prefix}*`),
});

/** One MULTI a batch, so that the server syncs its log once. */
async function bareWriter({ url }, commandsOf) {
  // As in the sink: the client's default is a timer for each command.
  const client = await createClient({ url, commandOptions: { timeout: undefined } }).connect();
  return {
    write(events) {
      const multi = client.multi();
      for (const command of commandsOf(events)) multi.addCommand(command);
      return multi.exec();
    },
    close: () => client.destroy(),
  };
}

export const cases = {
  'redis stream': {
    events: 50_000,
    sink: (server) => ({
      writer: redisSink({ url: server.url, stream: 'sink' }),
      ...streamAt(server, 'sink'),
    }),
    bare: async (server) => ({
      writer: await bareWriter(server, (events) =>
        events.map((event) => ['XADD', 'bare', '*', 'event', bodyOf(event)]),
      ),
      ...streamAt(server, 'bare'),
    }),
  },
  'redis mirror': {
    events: 50_000,
    mirror: true,
    sink: (server) => ({
      writer: redisSink({ url: server.url, mode: 'mirror', prefix: 'sink:' }),
      ...mirrorAt(server, 'sink:'),
    }),
    bare: async (server) => ({
      writer: await bareWriter(server, (events) =>
        lastByKey(events).map(({ key, keyVersion, payloadJson }) => [
          'HSET',
          `bare:${key}`,
          'key_version',
          keyVersion,
          'payload',
          payloadJson,
        ]),
      ),
      ...mirrorAt(server, 'bare:'),
    }),
  },
};
