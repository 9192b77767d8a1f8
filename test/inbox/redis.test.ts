import { readFileSync } from 'node:fs';
import { redisConsumer } from 'ferrybox/consumers/redis';
import { redisSink } from 'ferrybox/sinks/redis';
import { programs, startRedis } from '../sinks/servers/redis.js';
import { describeWith } from '../support/programs.js';
import { proxyTo } from '../support/servers.js';
import { consumes, reaches, setUp, spawnReplica, type Subject } from './consumer-suite.js';

describeWith(programs, 'the Redis consumer', () => {
  let server;
  beforeAll(async () => void (server = await startRedis()));
  afterAll(() => server?.remove());

  const subject: Subject = {
    name: 'redis',
    consumer: redisConsumer,
    sink: redisSink,
    server: () => server,
    async open(group) {
      const place = await server.place();
      const { stream } = place.options;
      return {
        place,
        options: { url: server.url, stream },
        sendJunk: (text) => server.command('XADD', stream, '*', 'other', text),
        async unacknowledged() {
          await server.command('XREADGROUP', 'GROUP', group, 'test', 'STREAMS', stream, '>');
          return (await server.command('XPENDING', stream, group))[0];
        },
      };
    },
  };
  consumes(subject);

  test("it takes over another reader's pending entries first, and reports those that were trimmed", async () => {
    const { app, options, start, send, sent } = await setUp(subject);
    const [{ stream }, group] = [options, app.consumer];
    await send(5, ['a']);
    await server.command('XGROUP', 'CREATE', stream, group, 0);
    await server.command('XREADGROUP', 'GROUP', group, 'old', 'COUNT', 3, 'STREAMS', stream, '>');
    await server.command('XTRIM', stream, 'MAXLEN', 4);
    start();
    await app.expect(sent.slice(1));
    expect(JSON.stringify(app.logs)).toMatch(/1 entries from .* were deleted/);
  });

  test('it reports entries that were trimmed before it read them, with the rights in the manual', async () => {
    const { app, options, start, send } = await setUp(subject);
    await send(1, ['a']);
    const [rule] = /(?<=^ACL SETUSER billing ).*/m.exec(
      readFileSync('docs/reference/consumers.md', 'utf8'),
    );
    const words = rule.replace('shop:events', options.stream).split(' ');
    await server.command('ACL', 'SETUSER', 'billing', ...words);
    const url = server.url.replace('//', '//billing:secret@');
    const first = start({ url });
    await app.expect(['a@1']);
    await first.stop();
    await send(4, ['a']);
    await server.command('XTRIM', options.stream, 'MAXLEN', 1);
    start({ url });
    await app.expect(['a@1', 'a@5']);
    expect(JSON.stringify(app.logs)).toMatch(/3 entries .* before they were read/);
  });

  test('it asks for new credentials when its user is taken away', async () => {
    const { app, start, send, sent } = await setUp(subject);
    let username;
    const credentials = () => ({ username, password: 'TOPSECRET' });
    for (const next of ['lease1', 'lease2']) {
      await server.command('ACL', 'SETUSER', next, 'on', '>TOPSECRET', '~*', '+@all');
      const former = username;
      username = next;
      if (former) await server.command('ACL', 'DELUSER', former);
      else start({ url: { url: server.url, credentials } });
      await send(2);
      await app.expect(sent);
    }
    expect(JSON.stringify(app.logs)).not.toContain('TOPSECRET');
  });

  test('it connects again when its connection goes silent, or its stream is deleted', async () => {
    const { app, options, start, send, sent } = await setUp(subject);
    const proxy = await proxyTo(server.url);
    await reaches(start({ url: proxy.url }), { state: 'consuming' });
    await send(2);
    await app.expect(sent);
    await server.command('DEL', options.stream);
    await send(2);
    await app.expect(sent);
    proxy.silence();
    proxy.restore();
    await send(2);
    await app.expect(sent);
  });

  test('a process ends by itself once its consumer has stopped', async () => {
    const replica = spawnReplica(subject, await setUp(subject), '');
    await replica.printed('Reading from Redis');
    replica.kill('SIGTERM');
    expect(await replica.exited).toMatchObject({ code: 0, stderr: '' });
  });
});
