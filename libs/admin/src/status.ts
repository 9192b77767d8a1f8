import { only } from '#core/database/database.js';
import type { Context } from './context.js';
import { PATIENT } from './chunks.js';
import type { CaptureStatus, DestinationStatus, Overview } from './reports.js';
import { type Period, samplesOf } from './samples.js';

export function readStatus({ db, schema }: Context): Promise<DestinationStatus[]> {
  return db.query<DestinationStatus>(
    `select destination, state, reason, owed::float8, failed::float8, held::float8, retrying::float8, scheduled::float8,
       date_part('epoch', lag) as "lagSeconds", rate, ${schema}.iso(last_delivered_at) as "lastDeliveredAt",
       ${schema}.iso(paused_at) as "pausedAt", relays, to_json(types) as types, side_effect as "sideEffect", keeps,
       ${schema}.iso(verified_at) as "verifiedAt", differences::float8, divergence
     from ${schema}.status order by destination`,
    [],
    PATIENT,
  );
}

export function readCaptures({ db, schema }: Context): Promise<CaptureStatus[]> {
  return db.query<CaptureStatus>(
    `select name as table, catching_up as "catchingUp", problem from ${schema}.capture_status order by name`,
    [],
    PATIENT,
  );
}

export async function readOverview(context: Context): Promise<Omit<Overview, 'role'>> {
  const { db, schema, config } = context;
  const statuses = await readStatus(context);
  const { now, periods } = only(
    await db.query<{ now: number; periods: (Period & { destination: string })[] | null }>(
      `select date_part('epoch', now()) as now, json_agg(p) as periods from (
         select destination, delivered, date_part('epoch', period) as start, date_part('epoch', oldest_at) as oldest
         from ${schema}.activity) p`,
    ),
  );
  return {
    schema: config.schema,
    now: new Date(now * 1000).toISOString(),
    destinations: statuses.map((status) => {
      const own = periods?.filter(({ destination }) => destination === status.destination) ?? [];
      return { ...status, samples: samplesOf(own, now, status.lagSeconds) };
    }),
    captures: await readCaptures(context),
  };
}
