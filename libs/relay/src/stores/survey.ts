import type { Term } from '#store';
import type { StoreRecord } from '#store/delivering';
import type { Route, Source } from '../source.js';

const surveyed = new WeakMap<Route, number>();

/** A mirror without a mark cannot say what it took last, so it is verified once in each epoch. */
export async function survey(
  { admin, stopping }: Source,
  route: Route,
  record: StoreRecord,
  { id, epoch }: Term,
): Promise<void> {
  const { destination, sink } = route;
  if (sink.keeps !== 'mirror' || !sink.reader || epoch === (surveyed.get(route) ?? 0)) return;
  // An epoch has the number of its first term.
  if (Number((await record.read()).term) < epoch) {
    const { lost } = await admin.verify({ destination: destination.name }, { signal: stopping });
    if (lost > 0) await record.noteLoss();
    await record.noteTerm(id);
  }
  surveyed.set(route, epoch);
}
