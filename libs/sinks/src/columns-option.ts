import { z } from 'zod';

const source = z
  .string()
  .regex(
    /^(seq|id|type|schema_version|key|key_version|origin|occurred_at|recorded_at|(payload|metadata)(\.[^.\0]+)*)$/,
    'must be a column of the event, such as "key", or a path such as "payload.address.city"',
  );

/** For a mirror into a table that exists: where each of its columns comes from. */
export function columnsOption(
  name: z.ZodString,
): z.ZodOptional<z.ZodRecord<z.ZodString, z.ZodString>> {
  return z.record(name, source).optional();
}
