import { z } from 'zod';

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

export const DURATION_RULE = 'a number and one of the units s, m, h, d and w, such as "90d"';

/** The milliseconds in text such as `90d`, if it is a duration. */
export function durationMs(text: string): number | undefined {
  const [, amount, unit] = /^(\d{1,5})([smhdw])$/.exec(text) ?? [];
  return unit ? Number(amount) * UNIT_MS[unit as keyof typeof UNIT_MS] : undefined;
}

export const duration = z
  .string(`must be ${DURATION_RULE}`)
  .refine((text) => durationMs(text) !== undefined, `must be ${DURATION_RULE}`);

const CRON = 'must be five fields in UTC, from minute to day of the week, such as "17 3 * * *"';

/** Only the shape: the job queue checks each field's range. */
export const cron = z.string(CRON).regex(/^[\d*,/-]+( [\d*,/-]+){4}$/, CRON);
