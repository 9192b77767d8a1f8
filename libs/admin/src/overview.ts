import { readActivity, readCaptures, readStatus } from '#store';
import { PATIENT } from '#store/operating';
import type { Overview } from '#store/reports';
import type { Context } from './context.js';
import { samplesOf } from './samples.js';

export async function readOverview({ outbox, config }: Context): Promise<Omit<Overview, 'role'>> {
  const statuses = await readStatus(outbox, PATIENT);
  const { now, periods } = await readActivity(outbox);
  return {
    schema: config.schema,
    now: new Date(now * 1000).toISOString(),
    destinations: statuses.map((status) => {
      const own = periods.filter(({ destination }) => destination === status.destination);
      return { ...status, samples: samplesOf(own, now, status.lagSeconds) };
    }),
    captures: await readCaptures(outbox, PATIENT),
  };
}
