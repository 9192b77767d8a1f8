import { randomUUID } from 'node:crypto';
import { createClient } from 'redis';
import { freePort } from '../../../apps/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { toCopy } from '../../support/sinks.js';

export const programs = { 'redis-server': findProgram('redis-server') };

/** A Redis that keeps what it has confirmed through `kill -9`. `settings` are those of redis.conf. */
export async function startRedis(settings = {}) {
  const port = await freePort();
  const url = `redis://127.0.0.1:${port}`;
  const home = serverFolder('redis');

  async function command(...words): Promise<any> {
    const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } });
    await client.on('error', () => {}).connect();
    try {
      await client.sendCommand(['CLIENT', 'NO-EVICT', 'on']);
      return await client.sendCommand(words.map(String));
    } finally {
      client.destroy();
    }
  }

  const all = { port, bind: '127.0.0.1', save: '', appendonly: 'yes', appendfsync: 'always' };
  const daemon = await startDaemon({
    command: programs['redis-server'],
    args: Object.entries({ ...all, ...settings }).flatMap(([name, value]) => [
      `--${name}`,
      ...[value].flat().map(String),
    ]),
    home,
    ready: () => command('DBSIZE'),
  });

  /** The CloudEvents in a stream, as text. */
  const entries = async (stream) =>
    (await command('XRANGE', stream, '-', '+')).map(([, [field, json]]) => {
      expect(field).toBe('event');
      return json;
    });

  function streamPlace(stream) {
    return {
      options: { url, mode: 'stream' as const, stream },
      read: async () => (await entries(stream)).map(toCopy),
      empty: () => command('DEL', stream),
    };
  }

  function mirrorPlace(prefix) {
    const forEach = (lua) =>
      command(
        'EVAL',
        `local all = {} for i, name in ipairs(redis.call('KEYS', ARGV[1])) do all[i] = ${lua} end return all`,
        0,
        `${prefix}*`,
      );
    return {
      options: { url, mode: 'mirror' as const, prefix },
      read: async () =>
        (await forEach(`{name, redis.call('HMGET', name, 'key_version', 'payload')}`)).map(
          ([name, [keyVersion, payloadJson]]) => ({
            key: name.slice(prefix.length),
            keyVersion,
            payloadJson,
          }),
        ),
      empty: () => forEach(`redis.call('DEL', name)`),
    };
  }

  return {
    ...daemon,
    url,
    home,
    command,
    entries,
    place: async (mode = 'stream') =>
      mode === 'mirror' ? mirrorPlace(`${randomUUID()}:`) : streamPlace(randomUUID()),
  };
}
