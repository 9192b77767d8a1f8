import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from 'redis';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { toCopy } from '../../support/sinks.js';

export const programs = { 'redis-server': findProgram('redis-server') };

// A reply counts towards maxmemory-clients, so a long one would make Redis hang up on the sink.
// This gives the rows of a Lua list from ARGV[2] on, until they pass a quarter of a megabyte.
const pageOf = (list, row) => `local list = ${list}
local page, bytes = {}, 0
for i = ARGV[2] + 1, #list do
  local item = list[i]
  page[#page + 1] = ${row}
  bytes = bytes + #cmsgpack.pack(page[#page])
  if bytes > 2^18 then break end
end
return {#list, page}`;

const ENTRIES = pageOf(`redis.call('XRANGE', ARGV[1], '-', '+')`, 'item[2]');
const HASHES = pageOf(
  `redis.call('KEYS', ARGV[1]) table.sort(list)`,
  `{item, redis.call('HMGET', item, 'key_version', 'payload')}`,
);

/** How Redis saves when it is given no settings. */
export const STOCK = { appendonly: 'no', save: '3600 1 300 100 60 10000' };

/** A Sentinel that watches the primary at this address, under the name `main`. */
export async function startSentinel(primaryUrl) {
  const [port, home] = [await freePort(), serverFolder('sentinel')];
  writeFileSync(
    join(home, 'sentinel.conf'),
    `bind 127.0.0.1
port ${port}
sentinel monitor main 127.0.0.1 ${new URL(primaryUrl).port} 1
sentinel down-after-milliseconds main 2000
sentinel failover-timeout main 5000
`,
  );
  const url = `redis://127.0.0.1:${port}`;
  const client = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } });
  const command = (...words): Promise<any> => client.sendCommand(words);
  const daemon = await startDaemon({
    command: programs['redis-server'],
    args: [join(home, 'sentinel.conf'), '--sentinel'],
    home,
    async ready() {
      if (!client.isOpen) await client.on('error', () => {}).connect();
      expect(String(await command('SENTINEL', 'REPLICAS', 'main'))).toContain('link-status,ok');
    },
  });
  return {
    command,
    primary: async () =>
      `redis://${(await command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'main')).join(':')}`,
    remove: () => (client.destroy(), daemon.remove()),
  };
}

/** A Redis that keeps what it has confirmed through `kill -9`. `settings` are those of redis.conf. */
export async function startRedis(settings = {}) {
  const port = await freePort();
  const url = `redis://127.0.0.1:${port}`;
  const home = serverFolder('redis');

  // Under Jest, making a client from nothing takes far longer than a command.
  const model = createClient({ url, RESP: 2, socket: { reconnectStrategy: false } });

  async function command(...words): Promise<any> {
    const client = model.duplicate();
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

  async function allRows(script, name) {
    const rows = [];
    for (;;) {
      const [total, page] = await command('EVAL', script, 0, name, rows.length);
      if (rows.push(...page) >= total) return rows;
    }
  }

  /** The CloudEvents in a stream, as text. */
  const entries = async (stream) =>
    (await allRows(ENTRIES, stream)).map(([field, json]) => {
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
    return {
      options: { url, mode: 'mirror' as const, prefix },
      read: async () =>
        (await allRows(HASHES, `${prefix}*`)).map(([name, [keyVersion, payloadJson]]) => ({
          key: name.slice(prefix.length),
          keyVersion,
          payloadJson,
        })),
      empty: () =>
        command(
          'EVAL',
          `for _, name in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', name) end`,
          0,
          `${prefix}*`,
        ),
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
