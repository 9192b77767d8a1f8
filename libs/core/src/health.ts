import type { Database } from './database/database.js';
import { within } from './deadline.js';
import { describeError } from './describe-error.js';

export type Check =
  { readonly status: 'up' } | { readonly status: 'down'; readonly message: string };

export const UP: Check = { status: 'up' };

export function down(message: string): Check {
  return { status: 'down', message };
}

const PROBE_MS = 1500;

/** Whether the source answers now. It never takes longer than a probe would wait. */
export function checkSource(db: Database): Promise<Check> {
  return within(PROBE_MS, db.query('select', [], { timeoutMs: PROBE_MS })).then(
    () => UP,
    (error: unknown) => down(describeError(error)),
  );
}
