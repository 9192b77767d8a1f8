import { extname } from 'node:path';
import { build } from 'esbuild';
import { emptyDatabase } from '../support/database.js';
import { receiver } from '../support/http.js';
import { folder, node, ROOT } from '../support/processes.js';

// As docs/operating/production.md has them.
const EXTERNAL = [
  'mysql2',
  'mongodb',
  'redis',
  'amqplib',
  '@nats-io/*',
  '@aws-sdk/*',
  'bullmq',
  '@opensearch-project/*',
  'meilisearch',
  'typescript',
];
const REQUIRE = `import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);`;

const APP = `
  import { startRelay } from 'ferrybox/relay';
  startRelay(JSON.parse(process.argv[2])).then(() =>
    startRelay({ database: 'postgres://127.0.0.1:1/none', destinations: { kafka: { sink: 'kafka', brokers: '127.0.0.1:1', topic: 't' } } }),
  ).catch((error) => console.log(error.message));`;

test.each([
  ['esm', 'app.mjs'],
  ['cjs', 'app.cjs'],
])(
  'a relay that is bundled as %s migrates, delivers, serves its console and names a missing client',
  async (format: any, name) => {
    const [db, hook, cwd] = [await emptyDatabase(), await receiver(), folder()];
    await build({
      stdin: { contents: APP, resolveDir: ROOT },
      outdir: cwd,
      entryNames: 'app',
      outExtension: { '.js': extname(name) },
      splitting: format === 'esm',
      bundle: true,
      platform: 'node',
      format,
      external: EXTERNAL,
      banner: { js: format === 'esm' ? REQUIRE : '' },
      logLevel: 'error',
    });
    const config = {
      database: db.url,
      migrate: true,
      http: { port: 0 },
      admin: { token: 't'.repeat(32) },
      destinations: { main: { sink: 'webhook', url: hook.url } },
    };
    const relay = node([name, JSON.stringify(config)], { cwd, env: { NODE_PATH: '' } });
    await relay.printed('relay started');
    await db.append('a');
    await db.drained();
    expect(hook.requests).toHaveLength(1);

    const { port } = JSON.parse(
      relay.stdout.split('\n').find((line) => line.includes('relay started')),
    );
    const script = await fetch(`http://127.0.0.1:${port}/console/app.js`);
    expect(await script.text()).toContain('Includes Preact');
    await relay.printed('Run "npm install @confluentinc/kafka-javascript"');
  },
);
