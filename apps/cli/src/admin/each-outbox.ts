import { Admin } from 'ferrybox/admin';
import type { FerryboxOptions } from 'ferrybox/relay';
import { codeOf, describeError, Turnstile } from '#core';
import { optionsOfOutbox, parseDeployment } from '#core/config';
import { FAILED } from '../exit-codes.js';
import type { Run } from './run.js';

const AT_ONCE = 4;
const PATIENCE_MS = 1000;

export const NO_OUTBOXES = 'The option "outboxes" is empty. Add an outbox to it.';

/** What one outbox answered, or why it did not. */
export type Answer<Report> = { readonly outbox: string } & (
  (Report & { readonly error: null }) | { readonly error: string }
);

/** Whether a command that can cover all outboxes is to do so. */
export const coversAll = ({ outboxes, outbox }: FerryboxOptions): boolean =>
  outboxes !== undefined && outbox === undefined;

/** Goes on past an outbox that fails, and then has the command exit as one that could not finish. */
export async function askEach<Report extends object>(
  { config, options }: Pick<Run, 'config' | 'options'>,
  ask: (admin: Admin) => Promise<Report>,
): Promise<Answer<Report>[]> {
  const outboxes = [...(parseDeployment(config).outboxes ?? [])];
  const turns = new Turnstile(AT_ONCE, PATIENCE_MS);
  let done = 0;
  return Promise.all(
    outboxes.map(([outbox, entry]) =>
      turns.pass(async (): Promise<Answer<Report>> => {
        let admin: Admin | undefined;
        try {
          admin = new Admin(optionsOfOutbox(config, outbox, entry));
          return { outbox, ...(await ask(admin)), error: null };
        } catch (error) {
          // A wrong flag is wrong for all of them.
          if (codeOf(error) === 'invalid_request') throw error;
          process.exitCode = FAILED;
          return { outbox, error: admin?.describe(error) ?? describeError(error) };
        } finally {
          await admin?.close();
          options.onProgress({ done: ++done, fraction: done / outboxes.length });
        }
      }),
    ),
  );
}
