import { describeError, within } from '#core';
import type { Database } from './database.js';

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

/** Up as soon as one of them is, and if there is none. */
export function firstUp(checks: readonly Promise<Check>[]): Promise<Check> {
  return new Promise((resolve) => {
    for (const check of checks) void check.then(({ status }) => status === 'up' && resolve(UP));
    void Promise.all(checks).then(([first = UP]) => resolve(first));
  });
}
