import { codeOf, derivedId } from '#core';
import { type NewEvent, validating, withOptions, withTrace } from '#core/events';
import type { StoredEvent } from '#core/sink';
import { checkEvent, Outbox, savepoint, type Transaction } from '#core/writer';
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
  trx: Transaction,
  schema: string,
  events: readonly NewEvent[],
  mayExist: boolean,
): Promise<void> {
  const outbox = new Outbox({ schema });
  const denied = explaining({
    not_permitted: `The relay's role may not append follow-up events. As the schema's owner, run: select ${schema}.grant_writer('<role>')`,
  });
  if (!mayExist) {
    await outbox.append(trx, events).catch(denied);
    return;
  }

  for (const event of events) {
    await savepoint(trx, (inner) => outbox.append(inner, event)).catch((error: unknown) => {
      if (codeOf(error) !== 'id_conflict') denied(error);
    });
  }
}
