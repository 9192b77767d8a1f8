import { checkRedisTls, Link, REDIS_URL, resolveClientOptions } from '#clients';
import { redisConnector } from '#clients/redis';
import type { Path } from '#core';
import { parseOptions, resolveSetting, secretsIn } from '#core/config';
import { Outage, type Sink } from '#core/sink';
import { classify } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { refuseEviction, refuseTooLong } from './limits.js';
import { mirrorMarks } from './marks.js';
import { mirrorWriter } from './mirror.js';
import { type RedisOptions, redisOptions } from './options.js';
import { mirrorReader } from './read-mirror.js';
import { streamMarks } from './stream-marks.js';
import { streamWriter } from './stream.js';

export function createSink(options: RedisOptions, path: Path): Sink {
  const parsed = parseOptions(redisOptions, options, path);
  const url = resolveSetting(parsed.url, REDIS_URL, [...path, 'url']);
  const client = resolveClientOptions(parsed.client, [...path, 'client']);
  checkRedisTls(url, client.options, [...path, 'client']);
  const link = new Link(redisConnector(url, client.options));
  // If all events go to one Redis key, what stops one of them stops all.
  const oneKey = parsed.mode === 'stream' && !parsed.perType;

  function evaluator(mustKeep: boolean): Evaluate {
    return (signal, script, keys, values) =>
      link.use(signal, async (connection) => {
        if (mustKeep) await refuseEviction(connection);
        await refuseTooLong(connection, values);
        try {
          return await connection.send(['EVAL', script, String(keys.length), ...keys, ...values]);
        } catch (cause) {
          const error = classify(cause, oneKey);
          // After a failover the url may lead to another server.
          if (error instanceof Outage) connection.drop();
          throw error;
        }
      });
  }

  const [evaluate, keep] = [evaluator(false), evaluator(!parsed.allowEviction)];
  return {
    // Redis serves nobody else while a script runs, so a batch is kept short.
    batchSize: 500,
    timeoutMs: 8000,
    secrets: [...secretsIn(url), ...client.secrets],
    ...(parsed.mode === 'mirror'
      ? {
          keeps: 'mirror',
          write: mirrorWriter(parsed.prefix, keep),
          reader: mirrorReader(parsed.prefix, evaluate),
          marks: mirrorMarks(parsed.prefix, evaluate),
        }
      : { write: streamWriter(parsed, keep), marks: streamMarks(parsed, evaluate) }),
    close: () => link.close(),
  };
}
