import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import type { Destination } from '#core/config';
import type { DueEvent, StoredEvent } from '#core/sink';
import type { Session } from '../session.js';
import type { Term } from '../term.js';

/** These may have to go through a whole backlog. */
const LONG = { timeoutMs: 30_000 };

/** A key that a mirror is owed. */
export interface OwedKey {
  readonly destination: string;
  readonly keyId: string;
  /** Of its newest owed event. */
  readonly seq: string;
  readonly bytes: number;
  /** The source's transactions that wrote its owed events. */
  readonly transactions: readonly string[];
}

/** Of these keys, or of any if that is null. `rows` is the most to read for each key, or else for each destination. */
export function readOwedKeys(
  on: Session,
  destinations: readonly Destination[],
  keyIds: string[] | null,
  rows: number,
): Promise<OwedKey[]> {
  const values = [
    destinations.map(({ name }) => name),
    destinations.map(({ onFailure }) => onFailure === 'continue'),
    destinations.map(({ rateLimit }) => rateLimit !== undefined),
    keyIds && plainArray(keyIds),
    rows,
  ];
  return on.rows(
    sql`select destination, key_id as "keyId", seq, bytes, transactions from @schema@.owed_keys(${sql.join(values)})`,
    LONG,
  );
}

/** The events of those of these deliveries that are still owed. */
export async function readOwedEvents(
  on: Session,
  destination: string,
  term: Term,
  seqs: readonly string[],
): Promise<DueEvent[]> {
  if (seqs.length === 0) return [];
  const rows = await on.call<DueEvent>(
    'owed_events',
    [destination, term.id, plainArray(seqs)],
    LONG,
  );
  return rows.map(({ epoch, ...event }) => (epoch ? { ...event, epoch } : event));
}

/** For a write to a store that may have landed after its events were erased, or rewritten under a new rule, and so has undone that. */
export async function resendOvertaken(
  on: Session,
  destination: string,
  events: readonly StoredEvent[],
  rule: number,
): Promise<void> {
  const seqs = events.filter(({ origin }) => origin !== 'erasure').map(({ seq }) => seq);
  if (seqs.length > 0)
    await on.call('resend_overtaken', [destination, plainArray(seqs), rule], LONG);
}
