import { checkRedisTls, Link, REDIS_URL, resolveClientOptions } from '#clients';
import { redisConnector } from '#clients/redis';
import type { Path } from '#core';
import { resolveSetting, secretsIn } from '#core/config';
import { Outage } from '#core/sink';
import { classify } from './classify.js';
import type { Evaluate } from './evaluate.js';
import { refuseEviction, refuseTooLong } from './limits.js';
import type { ServerOptions } from './options.js';

interface Server {
  readonly evaluate: Evaluate;
  /** For a script whose writes must last. It does not run on a Redis that may evict them. */
  readonly keep: Evaluate;
  readonly secrets: readonly string[];
  readonly close: () => Promise<void>;
}

/** With `oneKey`, all events go to the same Redis keys, so what stops one of them stops all. */
export function redisServer(options: ServerOptions, path: Path, oneKey: boolean): Server {
  const url = resolveSetting(options.url, REDIS_URL, [...path, 'url']);
  const client = resolveClientOptions(options.client, [...path, 'client']);
  checkRedisTls(url, client.options, [...path, 'client']);
  const link = new Link(redisConnector(url, client.options));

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

  return {
    evaluate: evaluator(false),
    keep: evaluator(!options.allowEviction),
    secrets: [...secretsIn(url), ...client.secrets],
    close: () => link.close(),
  };
}
