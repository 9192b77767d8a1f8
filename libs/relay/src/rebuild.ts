import { setTimeout as sleep } from 'node:timers/promises';
import { sourceUrl } from '#core/config/config.js';
import { invalidConfig } from '#core/config/setting.js';
import { Database, only } from '#core/database/database.js';
import { HISTORY_PRUNED } from '#core/destinations/pruned.js';
import { codeOf, FerryboxError } from '#core/errors.js';
import { quote } from '#core/path.js';
import { checkSchema } from '#core/schema/history.js';
import { checkOptions, type FerryboxOptions } from './options.js';

const POLL_MS = 250;
// Counting a long history is slow, and is no call that recovery waits for.
const COUNT_TIMEOUT_MS = 120_000;
const FAILED_LOOKS = 60;

export interface RebuildProgress {
  /**
   * `waiting` for a relay to empty the tables, `resetting` the flags, `replaying`, and then `done`,
   * or `failed` if all that is left has failed or is held behind a failure.
   */
  readonly state: 'waiting' | 'resetting' | 'replaying' | 'done' | 'failed';
  /** The events to replay, and how many of them have been. */
  readonly total: number;
  readonly replayed: number;
  /** Why something does not move. */
  readonly error: string | null;
}

/**
 * Has the relays empty a projection and replay its history. It reports once the request is stored,
 * and then until the rebuild ends. Leaving the loop early does not stop the rebuild.
 */
export async function* rebuild(
  options: FerryboxOptions,
  destination: string,
): AsyncGenerator<RebuildProgress, void> {
  const { config } = checkOptions(options);
  const projections = config.destinations.filter(({ sink }) => sink === 'projection');
  const projection = projections.find(({ name }) => name === destination);
  if (!projection) {
    const known = projections.map(({ name }) => name).join(', ') || 'none';
    throw invalidConfig(
      `${quote(destination)} is not a projection. Name one (there are: ${known}), or reset the flags to refill any other destination`,
    );
  }

  const { schema } = config;
  const db = new Database(sourceUrl(config), 1);
  try {
    await checkSchema(db, schema);
    const asked = await db
      .query(
        `select "${schema}".request_rebuild(name, $2) from "${schema}".destinations where name = $1`,
        [destination, projection.allowPruned],
      )
      .catch((error: unknown) => {
        throw codeOf(error) === HISTORY_PRUNED
          ? new FerryboxError('history_pruned', (error as Error).message)
          : error;
      });
    if (asked.length === 0)
      throw invalidConfig(`${quote(destination)} is not registered yet. Run "ferrybox migrate"`);

    let total: number | undefined;
    for (let failures = 0; ;) {
      const startedAt = performance.now();
      const look = await lookAt(
        db,
        schema,
        destination,
        projection.onFailure === 'hold',
        total,
      ).catch((error: unknown) => {
        if (++failures === FAILED_LOOKS) throw error;
      });
      if (look) {
        failures = 0;
        total = look.state === 'replaying' ? look.total : undefined;
        yield look;
        if (look.state === 'done' || look.state === 'failed') return;
      }
      await sleep(look ? Math.max(POLL_MS, 4 * (performance.now() - startedAt)) : 1000);
    }
  } finally {
    await db.close();
  }
}

async function lookAt(
  db: Database,
  schema: string,
  destination: string,
  holds: boolean,
  total: number | undefined,
): Promise<RebuildProgress> {
  const [replay] = await db.query<{ state: 'waiting' | 'resetting'; error: string | null }>(
    `select case when last_seq is null then 'waiting' else 'resetting' end as state, last_error as error
     from "${schema}".stores where destination = $1 and reset_seq is not null`,
    [destination],
  );
  if (replay) return { ...replay, total: 0, replayed: 0 };

  const counts = only(
    await db.query<{ total: number; owed: number; moving: boolean; error: string | null }>(
      `with replayed as not materialized (
         select d.* from "${schema}".deliveries d join "${schema}".stores p using (destination)
         where destination = $1 and event_seq <= coalesce(p.last_seq, event_seq)
       ), owed as (
         select last_error, failed_at is not null or $2 and key_id is not null
           and bool_or(failed_at is not null) over (partition by key_id order by event_seq) as stopped
         from replayed where not processed
           and (retry_at is null or due_at > now() is not true)
       )
       select coalesce($3::float8, (select count(*) from replayed where skipped_at is null)) as total,
         count(*)::float8 as owed, min(last_error) as error,
         count(*) filter (where not stopped) > 0 or exists (select from "${schema}".backfills where destination = $1)
           or exists (select from "${schema}".stores where destination = $1 and reset_seq is not null) as moving
       from owed`,
      [destination, holds, total],
      { timeoutMs: COUNT_TIMEOUT_MS },
    ),
  );
  const ended = counts.owed === 0 ? 'done' : 'failed';
  return {
    state: counts.moving ? 'replaying' : ended,
    total: counts.total,
    replayed: Math.max(0, counts.total - counts.owed),
    error: counts.error,
  };
}
