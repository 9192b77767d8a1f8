// Each sink's rate, beside a bare batched write with the same client. It needs `npm run build`.
import { compare } from './runner.js';

// Loaded one at a time, so that `only` pays for no other client.
const SUITES = {
  postgres: ['postgres log', 'postgres mirror'],
  mysql: ['mysql log', 'mysql mirror'],
  mongodb: ['mongodb log', 'mongodb mirror'],
  opensearch: ['opensearch log', 'opensearch mirror'],
  meilisearch: ['meilisearch'],
  redis: ['redis stream', 'redis mirror'],
  rabbitmq: ['rabbitmq'],
  nats: ['nats'],
  kafka: ['kafka (mock cluster)'],
  'aws-moto': ['sqs (moto)', 'sns (moto)'],
  'aws-stub': ['sqs (stub)', 'sns (stub)'],
  bullmq: ['bullmq'],
  webhook: ['webhook'],
  'client-proxy': ['client-proxy (TCP, request)'],
};

/**
 * Gives `{ name, sink, bare }` for each sink, in events per second with one figure a round, or
 * `{ name, skipped }`. `only` is a part of a name, or a list of such parts.
 */
export async function measureSinks({
  rounds = 3,
  scale = 1,
  postgresUrl = undefined,
  only = undefined,
  say = (line) => void line,
} = {}) {
  const parts = [only ?? []].flat();
  const isWanted = (name) => parts.length === 0 || parts.some((part) => name.includes(part));
  const results = [];

  for (const [file, all] of Object.entries(SUITES)) {
    const names = all.filter(isWanted);
    if (names.length === 0) continue;
    const { programs = {}, start, cases } = await import(`./${file}.js`);
    const missing = Object.keys(programs).filter((name) => !programs[name]);
    if (missing.length > 0) {
      const skipped = `${missing.join(' and ')} not found`;
      for (const name of names) {
        say(`${name}: skipped, ${skipped}`);
        results.push({ name, skipped });
      }
      continue;
    }

    const server = await start({ postgresUrl });
    try {
      for (const name of names) {
        const rates = await compare(name, cases[name], server, { rounds, scale });
        const list = (figures) => figures.map(Math.round).join(', ');
        say(`${name}: sink ${list(rates.sink)}; bare ${list(rates.bare)} events/s`);
        results.push({ name, ...rates });
      }
    } finally {
      await server.remove();
    }
  }
  return results;
}
