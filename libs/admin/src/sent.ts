import { z } from 'zod';
import { describeError, invalidRequest, parseRequest } from '#core';
import type { Destination } from '#core/config';
import type { StoredEvent } from '#core/sink';
import { Rule, shapeOf } from '#shaping';
import { readRouting, readStoredEvent, type Routing } from '#store/operating';
import type { SentReport } from '#store/reports';
import type { Context } from './context.js';
import { LONGEST_DESTINATION, seq as seqRule, text } from './filter.js';
import { checkRecipient } from './request.js';

/** The argument of `Admin.sent()`. */
export interface SentRequest {
  readonly seq: string;
  /** Without it, all destinations are reported, and none with its `content`. */
  readonly destination?: string;
}

const schema = z.strictObject({ seq: seqRule, destination: text(LONGEST_DESTINATION).optional() });

const list = (names: readonly string[]): string => new Intl.ListFormat('en').format(names);

export async function readSent(context: Context, request: SentRequest): Promise<SentReport[]> {
  const { seq, destination: name } = parseRequest(schema, request);
  if (name !== undefined) await checkRecipient(context, name);
  const event = await readStoredEvent(context.outbox, seq);
  if (!event)
    throw invalidRequest(`No event has the seq ${seq}. If that is right, it has been pruned.`);
  const configured = context.config.destinations.find((one) => one.name === name?.split('/')[0]);

  return (await readRouting(context.outbox, seq, name)).map((routing) => {
    const { destination, state } = routing;
    const sent = routing.sent || routing.sentBefore;
    const reason = whyNot(routing);
    const shown = name !== undefined && reason === null && contentOf(event, routing, configured);
    return { destination, state, sent, reason, content: null, note: null, ...shown };
  });
}

function whyNot(routing: Routing): string | null {
  const { state, leftOut, where, keeps, types } = routing;
  if (routing.cancelled) return 'The application cancelled the event.';
  if (state === 'filtered') {
    const by =
      leftOut === 'where'
        ? `It does not match the destination's where: ${where ?? ''}.`
        : "The destination's filter left the event out.";
    if (routing.sentBefore) return `${by} It was sent before the rule changed.`;
    return keeps === 'mirror' ? `${by} The mirror has no row for this version of its key.` : by;
  }
  if (routing.missed && !routing.sent) return 'The endpoint was disabled or removed.';
  if (state === 'skipped' && !routing.sent) return 'An operator skipped it.';
  if (state !== null) return null;
  if (types.length === 0) return 'The destination is being renamed or removed.';
  if (!routing.takesType) return `The destination takes only ${list(types)}.`;
  if (!routing.takesOrigin)
    return 'The destination does not take imported, loaded or erased events.';
  if (routing.hasEndpoints) return 'The event names no tenant, or one that had no endpoint for it.';
  return routing.backfilling
    ? 'The destination is still being sent past events, and its backfill has not reached this one.'
    : "The destination's history starts after this event.";
}

/** An event never changes and a rule depends on it alone, so the same rule gives what was sent. */
function contentOf(
  event: StoredEvent,
  { sent, shape, where, keeps }: Routing,
  configured: Destination | undefined,
): Pick<SentReport, 'content' | 'note'> {
  if (event.origin === 'erasure') return { content: null, note: 'Its content has been erased.' };
  const own = configured ? shapeOf(configured) : {};
  // What was sent has passed its filter.
  const functions = (
    ['contracts', 'transform', ...(sent ? [] : ['filter' as const])] as const
  ).filter((option) => shape?.[option]);
  const lacking = [...functions, 'handlers' as const].filter(
    (option) => shape?.[option] && !own[option],
  );
  if (lacking.length > 0) {
    const note = `The content depends on the destination's ${list(lacking)}, which this configuration does not have.`;
    return { content: null, note };
  }

  const rule = new Rule(
    {
      ...Object.fromEntries(functions.map((option) => [option, configured?.[option]])),
      omit: shape?.omit,
      pick: shape?.pick,
      keeps: keeps ?? undefined,
      handlers: shape ? configured?.handlers : undefined,
    },
    sent ? null : where,
  );
  try {
    const { event: shaped, leftOut } = rule.apply(event);
    if (leftOut) return { content: null, note: `The destination's ${leftOut} will leave it out.` };
    const { schemaVersion, payloadJson, metadataJson, tombstone } = shaped;
    const changed = functions.filter((option) => own[option] !== shape?.[option]);
    const note = `This configuration has other code for ${list(changed)} than the relay had, so the content may differ.`;
    return {
      content: { schemaVersion, payloadJson, metadataJson, tombstone },
      note: changed.length > 0 ? note : null,
    };
  } catch (error) {
    return { content: null, note: describeError(error) };
  }
}
