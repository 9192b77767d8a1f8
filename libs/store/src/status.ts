import { sql } from 'kysely';
import type { CallOptions } from '#clients/postgres';
import { db, iso, listOf, numberOf, secondsOf } from './builder.js';
import type { CaptureStatus, DestinationStatus } from './reports.js';
import type { Session } from './session.js';

export interface Lag {
  /** Deliveries whose flag is false, failed and held ones included, but none before its `deliverAt`. */
  readonly owed: number;
  /** Set if `owed` is an estimate. */
  readonly estimated?: true;
  /** For how many seconds the oldest of those has been owed, or 0. */
  readonly seconds: number;
}

/** Gives nothing for a destination that is not registered. */
export async function measureLag(on: Session, destination: string): Promise<Lag | undefined> {
  const row = await on.first(
    db
      .selectFrom('status')
      .select([
        numberOf('owed'),
        secondsOf('lag').as('seconds'),
        listOf('estimated').as('estimated'),
      ])
      .where('destination', '=', destination),
  );
  if (!row) return undefined;
  const { estimated, ...lag } = row;
  return estimated.includes('owed') ? { ...lag, estimated: true } : lag;
}

export function readStatus(on: Session, options?: CallOptions): Promise<DestinationStatus[]> {
  return on.rows(
    db
      .selectFrom('status')
      .select(['destination', 'state', 'reason'])
      .select((['owed', 'failed', 'held', 'retrying', 'scheduled'] as const).map(numberOf))
      .select([
        secondsOf('lag').as('lagSeconds'),
        'rate',
        iso('last_delivered_at').as('lastDeliveredAt'),
        iso('paused_at').as('pausedAt'),
        'relays',
        listOf('types').as('types'),
        'side_effect as sideEffect',
        'keeps',
        iso('verified_at').as('verifiedAt'),
        numberOf<'differences', number | null>('differences'),
        'divergence',
        listOf<DestinationStatus['estimated'][number]>('estimated').as('estimated'),
      ])
      .orderBy('destination'),
    options,
  );
}

export function readCaptures(on: Session, options?: CallOptions): Promise<CaptureStatus[]> {
  return on.rows(
    db
      .selectFrom('capture_status')
      .select(['name as table', 'catching_up as catchingUp', 'problem'])
      .orderBy('name'),
    options,
  );
}

/** What a destination was delivered in five seconds. The times are in seconds since 1970. */
export interface Period {
  readonly destination: string;
  readonly start: number;
  readonly delivered: number;
  readonly oldest: number | null;
}

export function readActivity(on: Session): Promise<{ now: number; periods: Period[] }> {
  return on.one(
    sql`select date_part('epoch', now()) as now, coalesce(json_agg(p), '[]') as periods from (
      select destination, delivered, ${secondsOf('period')} as start, ${secondsOf('oldest_at')} as oldest from @schema@.activity) p`,
  );
}
