import { z } from 'zod';
import { checkClients } from '#clients';
import { parseOptions } from '#core/config';
import { jsonLogger } from '#core/json-logger';
import { type Broker, Consumer, consumerFields, type ConsumerSettings } from '#inbox/consumers';

/** For a request that a healthy broker answers at once. Past it, the connection counts as lost. */
export const ANSWER_MS = 5000;

/** How often a replica that stands by looks whether it is its turn. */
export const STANDBY_MS = 500;

/** The most messages that a consumer has fetched and not acknowledged. */
export const FETCH_SIZE = 100;

// Outside Nest, nothing gives a consumer a logger.
const common = { ...consumerFields, logger: consumerFields.logger.default(() => jsonLogger()) };

/** Checks the client's package and the options, which are every consumer's and its `own`. */
export function createConsumer<Fields extends z.ZodRawShape>(
  name: 'Kafka' | 'NATS' | 'RabbitMQ' | 'Redis',
  own: z.ZodObject<Fields>,
  options: unknown,
  brokerOf: (settings: ConsumerSettings & z.output<z.ZodObject<Fields>>) => Omit<Broker, 'name'>,
): Consumer {
  checkClients(name.toLowerCase() as Lowercase<typeof name>, `The ${name} consumer`);
  const schema: z.ZodType = z.strictObject({ ...common, ...own.shape });
  const settings = parseOptions(schema, options, []) as Parameters<typeof brokerOf>[0];
  return new Consumer(settings, { name, ...brokerOf(settings) });
}

/** Repeats `signOfLife` while `work` goes on. */
export async function whileAlive<T>(
  work: Promise<T>,
  everyMs: number,
  signOfLife: () => unknown,
): Promise<T> {
  const timer = setInterval(() => {
    // The next request finds out if the connection is gone.
    new Promise((resolve) => resolve(signOfLife())).catch(() => undefined);
  }, everyMs);
  try {
    return await work;
  } finally {
    clearInterval(timer);
  }
}
