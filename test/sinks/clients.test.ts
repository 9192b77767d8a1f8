import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CLIENTS } from '../../libs/clients/src/optional-packages.js';
import { LIBRARIES } from '../libraries/installed.js';
import { packageWith, writerFor } from '../support/old-clients.js';
import { ROOT } from '../support/processes.js';
import { describeWith } from '../support/programs.js';

test('npm installs the package beside any version of a client, which an application may have for its own use', () => {
  const { peerDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  for (const name of Object.values(CLIENTS).flatMap(Object.keys))
    expect([name, peerDependencies[name]]).toEqual([name, '*']);
});

describeWith(LIBRARIES, 'a client that is too old', () => {
  test.each([
    ['mongodb-5', '6.0.0', 'mongodb', { url: 'mongodb://127.0.0.1:1/shop', collection: 'events' }],
    ['redis-4', '5.1.0', 'redis', { url: 'redis://127.0.0.1:1', stream: 'events' }],
    ['amqplib-0.10.4', '0.10.7', 'rabbitmq', { url: 'amqp://127.0.0.1:1', exchange: 'events' }],
    ['mysql2-3.22', '3.23.0', 'mysql', { url: 'mysql://127.0.0.1:1/shop', table: 'events' }],
  ])('such as %s stops the start, which asks for %s', async (alias, oldest, sink, options) => {
    const run = packageWith([alias], {
      'ferrybox.config.json': {
        database: 'postgres://127.0.0.1:1/shop',
        destinations: { main: { sink, ...options } },
      },
      'write.js': writerFor(sink, options),
    });
    const needs = `needs version ${oldest} or later of the package "${alias.split('-')[0]}"`;
    expect(
      await Promise.all([run('dist/apps/cli/src/main.js', 'relay'), run('write.js')]),
    ).toMatchObject([
      { code: 2, stderr: expect.stringContaining(`Destination "main" ${needs}`) },
      { code: 1, stderr: expect.stringContaining(`The ${sink} sink ${needs}`) },
    ]);
  });
});
