import { type Observable, throwError } from 'rxjs';
import { describeError } from '#core';
import { Outage } from '#core/sink';
import { transaction } from '#core/writer';
import { answerTo, type InboxMessage } from '#inbox';
import type { ConsumerSettings } from '#inbox/consumers';

const NO_DATABASE = "The inbox's database does not answer";
const UNEXPECTED = 500;
const UNAVAILABLE = 503;

/** Hands a request to the inbox. If its database is what failed, no other event would fare better. */
export async function receive(
  message: InboxMessage,
  { inbox, handlers, logger }: ConsumerSettings,
): Promise<void> {
  try {
    await inbox.receive(message, handlers);
  } catch (error) {
    if (answerTo(error).status === UNEXPECTED) {
      await transaction(inbox.home.db, () => Promise.resolve()).catch(() => {
        // The sender is shown this, so the cause is only for this service's log.
        logger.error({ consumer: inbox.home.consumer, error: describeError(error) }, NO_DATABASE);
        throw new Outage(NO_DATABASE);
      });
    }
    throw error;
  }
}

/** An error as `clientProxySink` reads it. Nest sends an observable's error as it is. */
export function failure(error: unknown): Observable<never> {
  const { retry, status, message } = answerTo(error);
  const { retryAfterMs } = Object(error) as { retryAfterMs?: unknown };
  const name = retry ? (status === UNAVAILABLE ? 'Outage' : 'Error') : 'Refusal';
  return throwError(() => ({ name, message, retryAfterMs }));
}
