import type { Query } from '#clients/postgres';
import { codeOf, derivedId } from '#core';
import { type NewEvent, validating, withOptions, withTrace } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { checkEvent, Outbox, type PgTransaction } from '#core/writer';
import { explaining } from './explain.js';

/** The `index`th event that a destination appends for `cause`. Its id is the same every time. */
export function followUp(
  given: unknown,
  cause: StoredEvent,
  destination: string,
  index: number,
): NewEvent {
  const event = withTrace(checkEvent(given), cause.trace);
  const { correlationId = cause.id } = JSON.parse(cause.metadataJson) as Record<string, unknown>;
  const own = JSON.parse(event.metadataJson ?? '{}') as object;
  return validating(event.type, () =>
    withOptions(event, {
      id: event.id ?? derivedId(cause.id, `${destination}/${index}`),
      metadata: { correlationId, causationId: cause.id, ...own },
      // So that an import sets off no side effect through a projection either.
      origin: event.origin ?? (cause.origin === 'import' ? 'import' : undefined),
    }),
  );
}

/** `mayExist` is for those whose cause was delivered before. One that is there stays as it is. */
export async function appendFollowUps(
  query: Query,
  schema: string,
  events: readonly NewEvent[],
  mayExist: boolean,
): Promise<void> {
  const outbox = new Outbox({ schema });
  const denied = explaining({
    not_permitted: `The relay's role may not append follow-up events. Pass it to ${schema}.grant_writer()`,
  });
  const trx: PgTransaction = {
    query: async (text, values) => ({ rows: await query(text, values) }),
    getTransactionStatus: () => 'T',
  };
  if (!mayExist) {
    await outbox.append(trx, events).catch(denied);
    return;
  }

  for (const event of events) {
    await query('savepoint follow_up');
    await outbox.append(trx, event).catch(async (error: unknown) => {
      if (codeOf(error) !== 'id_conflict') denied(error);
      await query('rollback to follow_up');
    });
    await query('release follow_up');
  }
}
