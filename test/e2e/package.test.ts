import { loadedBy } from '../support/loaded.js';
import { packageWith } from '../support/old-clients.js';
import { node } from '../support/processes.js';

test('types flow from a contract to its writers and handlers, and wrong ones do not compile', async () => {
  const flags = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--experimentalDecorators',
    '--module',
    'nodenext',
    '--types',
    'node',
  ];
  expect(
    await node(['node_modules/typescript/bin/tsc', ...flags, 'test/types/contracts.ts']).exited,
  ).toMatchObject({ code: 0, stdout: '' });
});

test('a process that only writes loads no relay and no sink', async () => {
  const loaded = await loadedBy(`
    await import('ferrybox');
    const { FerryboxModule } = await import('ferrybox/nest');
    const { NestFactory } = await import('@nestjs/core');
    const destinations = { audit: { sink: 'postgres', url: { env: 'UNSET' }, table: 'events' } };
    await (await NestFactory.createApplicationContext(FerryboxModule.forRoot({ destinations }), { logger: false })).close();`);
  expect(loaded).toContain('writer/outbox.js');
  expect(loaded).not.toMatch(
    /libs\/(relay|sinks)|(?<!writer\/layers\/)kysely|graphile|pino|terminus|nestjs.cqrs/,
  );
});

test.each([
  ['mysql2', { sink: 'mysql', url: 'mysql://127.0.0.1/shop', table: 'events' }],
  ['mongodb', { sink: 'mongodb', url: 'mongodb://127.0.0.1/shop', collection: 'events' }],
  [
    '@opensearch-project/opensearch',
    { sink: 'opensearch', url: 'http://127.0.0.1:1', index: 'events' },
  ],
  [
    'meilisearch',
    { sink: 'meilisearch', url: 'http://127.0.0.1:1', index: 'events', types: ['a'] },
  ],
  ['redis', { sink: 'redis', url: 'redis://127.0.0.1', stream: 'events' }],
  ['amqplib', { sink: 'rabbitmq', url: 'amqp://127.0.0.1', exchange: 'events' }],
  [
    '@nats-io/transport-node @nats-io/jetstream',
    { sink: 'nats', url: 'nats://127.0.0.1', prefix: 'events' },
  ],
  ['@confluentinc/kafka-javascript', { sink: 'kafka', brokers: '127.0.0.1:9092', topic: 'events' }],
  ['@aws-sdk/client-sqs', { sink: 'sqs', queueUrl: 'http://127.0.0.1:1/1/events' }],
  [
    '@aws-sdk/client-sns',
    {
      sink: 'sns',
      topicArn: 'arn:aws:sns:eu-west-1:1:events',
      client: { endpoint: 'http://127.0.0.1:1' },
    },
  ],
  ['bullmq redis', { sink: 'bullmq', url: 'redis://127.0.0.1:1', queue: 'events' }],
])('a relay that lacks %s says what to install', async (packages, main) => {
  const run = packageWith([], {
    'ferrybox.config.json': { database: 'postgres://127.0.0.1:1/shop', destinations: { main } },
  });
  expect(await run('dist/apps/cli/src/main.js', 'relay')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(
      `^Destination "main" needs the package .* Run "npm install ${packages}".\n$`,
    ),
  });
});

test('the linter refuses imports that go the wrong way or past a door, and SQL outside the store', async () => {
  const cases = [
    ['libs/core/src/index.ts', '#relay'],
    ['libs/core/src/index.ts', '../../relay/src/index.js'],
    ['libs/core/src/index.ts', 'graphile-worker'],
    ['libs/relay/src/jobs/jobs.ts', 'graphile-worker'],
    ['libs/sinks/src/registry.ts', '#store'],
    ['libs/migration/src/index.ts', '#sinks'],
    ['libs/admin/src/index.ts', 'kysely'],
    ['libs/admin/src/index.ts', '#store/builder'],
    ['libs/relay/src/index.ts', '@nestjs/common'],
    ['libs/relay/src/index.ts', 'ferrybox/nest'],
    ['libs/relay/src/index.ts', '#core/errors.js'],
    ['libs/nest/src/index.ts', '../../../apps/example/api/src/main.js'],
    ['apps/example/api/src/main.ts', '#core'],
  ].map(([file, name]) => [file, `import "${name}"; await import("${name}");`]);
  const statements = [
    'export const text = (schema: string): string => `select from "${schema}".events`;',
    'export const text = "select from @schema@.events";',
    'await source.work.call("end_lease");',
  ].map((code) => ['libs/relay/src/index.ts', code]);
  const script = `
    import { ESLint } from 'eslint';
    import tseslint from 'typescript-eslint';
    const eslint = new ESLint({ overrideConfig: tseslint.configs.disableTypeChecked });
    for (const [filePath, code] of ${JSON.stringify([...cases, ...statements])}) {
      const [{ messages }] = await eslint.lintText(code, { filePath });
      console.log(messages.map(({ ruleId }) => ruleId).join());
    }`;
  const { stdout } = await node(['--input-type=module', '-e', script]).exited;
  expect(stdout).toBe(
    'no-restricted-imports,no-restricted-syntax\n'.repeat(cases.length) +
      'no-restricted-syntax\n'.repeat(statements.length),
  );
});
