import { checkRedisTls, Link, REDIS_URL, resolveClientOptions } from '#clients';
import { redisConnector } from '#clients/redis';
import type { Path } from '#core';
import { parseOptions, resolveSetting, secretsIn } from '#core/config';
import { Outage, type Sink } from '#core/sink';
import { classify } from './classify.js';
import { refuseEviction } from './eviction.js';
import { mirrorMarks } from './marks.js';
import { mirrorStore } from './mirror.js';
import { type RedisOptions, redisOptions } from './options.js';
import { mirrorReader } from './read-mirror.js';
import type { Evaluate } from './store.js';
import { streamMarks } from './stream-marks.js';
import { streamStore } from './stream.js';
import { refuseTooLong } from './too-long.js';

export function createSink(options: RedisOptions, path: Path): Sink {
  const parsed = parseOptions(redisOptions, options, path);
  const url = resolveSetting(parsed.url, REDIS_URL, [...path, 'url']);
  const client = resolveClientOptions(parsed.client, [...path, 'client']);
  checkRedisTls(url, client.options, [...path, 'client']);
  const link = new Link(redisConnector(url, client.options));
  const store = parsed.mode === 'stream' ? streamStore(parsed) : mirrorStore(parsed.prefix);

  function evaluator(signal: AbortSignal, mustKeep = false): Evaluate {
    return (script, keys, values) =>
      link.use(signal, async (connection) => {
        if (mustKeep) await refuseEviction(connection);
        await refuseTooLong(connection, values);
        try {
          return await connection.send(['EVAL', script, String(keys.length), ...keys, ...values]);
        } catch (cause) {
          const error = classify(cause, store.oneKey);
          // After a failover the url may lead to another server.
          if (error instanceof Outage) connection.drop();
          throw error;
        }
      });
  }

  return {
    // Redis serves nobody else while a script runs, so a batch is kept short.
    batchSize: 500,
    timeoutMs: 8000,
    secrets: [...secretsIn(url), ...client.secrets],
    ...(parsed.mode === 'mirror'
      ? {
          keeps: 'mirror',
          reader: mirrorReader(parsed.prefix, evaluator),
          marks: mirrorMarks(parsed.prefix, evaluator),
        }
      : { marks: streamMarks(parsed, evaluator) }),
    write: (events, context) =>
      store.write(evaluator(context.signal, !parsed.allowEviction), events, context),
    close: () => link.close(),
  };
}
