import type { StoreRecord } from '#store/delivering';
import type { Route, Source } from '../source.js';

const checked = new WeakMap<Route, string>();

/**
 * A table that was made anew while its mark stayed was either altered, or restored from a backup. Only its
 * rows tell which, so it is verified once, and repaired.
 */
export async function verifyIfRemade(
  { admin, logger, stopping }: Source,
  route: Route,
  record: StoreRecord,
  store: string,
  madeAt: string,
): Promise<void> {
  const made = `${store} ${madeAt}`;
  if (checked.get(route) === made) return;
  const known = await record.read();
  if (known.made !== made && known.made?.startsWith(store)) {
    // A repair removes what the source has lost, which nobody may have looked at yet.
    if (known.diverged) return;
    const destination = route.destination.name;
    const { redriven } = await admin.verify({ destination, repair: true }, { signal: stopping });
    if (redriven > 0) logger.warn({ destination, redriven }, 'replaced table is being repaired');
  }
  await record.noteMade(made);
  checked.set(route, made);
}
