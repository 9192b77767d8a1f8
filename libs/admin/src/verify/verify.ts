import { z } from 'zod';
import { parseRequest } from '#core';
import { differingOptions } from '#store';
import type { RunOptions } from '#store/operating';
import type { VerifyReport } from '#store/reports';
import { recordVerification } from '#store/verifying';
import type { Context } from '../context.js';
import { checkDestination, flag } from '../request.js';
import { withStore } from '../store.js';
import { Comparison, historyOf } from './comparison.js';
import { RepairScope } from './repair-scope.js';

/** The argument of `Admin.verify()`. */
export interface VerifyRequest {
  readonly destination: string;
  /** Re-drives the events whose rows are missing or altered. It does not wait for their delivery. */
  readonly repair?: boolean;
  /** Has the report hold the `selection` of the rows that a repair can mend. */
  readonly select?: boolean;
  /** Keeps a repair to the rows that such a verification found. */
  readonly selection?: readonly string[];
}

const verifyRequest = z.strictObject({
  destination: z.string('must name a destination'),
  repair: flag,
  select: flag,
  selection: z.array(z.string()).optional(),
});

export async function checkVerification(
  context: Context,
  given: unknown,
): Promise<z.output<typeof verifyRequest>> {
  const request = parseRequest(verifyRequest, given);
  await checkDestination(context, request.destination);
  return request;
}

export async function verify(
  context: Context,
  request: VerifyRequest,
  options: RunOptions,
): Promise<VerifyReport> {
  const startedAt = performance.now();
  const { destination, repair, ...chosen } = await checkVerification(context, request);
  const scope = new RepairScope(destination, chosen);

  const use = { purpose: 'verified', signal: options.signal };
  const report = await withStore(context, destination, use, async (store) => {
    const { keeps, sink, cannot } = store;
    if (!sink.reader)
      throw cannot('its sink has no reader. Give it one, with compare() and list()');
    const history = await historyOf(context, destination);
    if (history.keeps !== keeps)
      throw cannot(`it is not registered as a ${keeps}. Run "ferrybox migrate"`);
    const subject = { ...store, reader: sink.reader, history, repair, scope };
    const tally = await new Comparison(context, subject).run(options);
    // Throws if a rename has taken deliveries from under the walk.
    await historyOf(context, destination);
    return tally.report(destination, history, Math.round(performance.now() - startedAt) / 1000);
  });
  await recordVerification(context.outbox, report);
  return {
    ...report,
    notes: [...(await ruleNotes(context, destination)), ...report.notes],
    ...scope.selected(),
  };
}

async function ruleNotes({ outbox, config }: Context, name: string): Promise<string[]> {
  const configured = config.destinations.find((one) => one.name === name);
  const options = configured ? await differingOptions(outbox, configured) : [];
  if (options.length === 0) return [];
  return [
    `This verification used your configuration, but the relays have another value for ${options.join(', ')}. Verify with the relays' configuration, or deploy yours.`,
  ];
}
