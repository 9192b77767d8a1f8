import { classifyWrite, type Database, isMissingTable, type Query } from '#clients/postgres';
import type { JointWriter, JointShare } from '#core/sink';
import type { Mirror } from './careful/actions.js';
import type { Target } from './careful/target.js';
import { writeCarefully } from './careful/write.js';
import type { MirrorStore } from './mirror.js';

interface Member extends JointWriter, Mirror {
  readonly mirror: MirrorStore;
}

type Part = JointShare & { readonly joint: Member };

/** Lets the mirrors that have one `loginKey()`, and so one role in one database, write in one transaction. */
export function jointOf(
  db: Database,
  login: string,
  mirror: MirrorStore,
  { table, written }: Mirror,
): Member {
  return {
    store: `postgres ${login}`,
    mirror,
    table,
    written,
    write: (shares) =>
      write(db, shares as readonly Part[]).catch((error: unknown) => {
        throw classifyWrite(error);
      }),
  };
}

async function write(db: Database, all: readonly Part[]): Promise<void> {
  // In one order, so that two relays do not wait for each other's locks.
  const parts = all
    .filter(({ events }) => events.length > 0)
    .sort(({ joint: a }, { joint: b }) => Number(a.table > b.table) - Number(a.table < b.table));
  const limits = parts[0]?.context;
  if (!limits) return;
  const mirrors = all.map(({ joint }) => joint);
  const batches = new Map<Part, number | undefined>();

  async function nest(
    query: Query,
    [part, ...rest]: readonly Part[],
    targets: readonly Target[],
  ): Promise<void> {
    if (!part) return writeCarefully(query, targets, mirrors);
    const batch = await part.joint.mirror.around(
      query,
      part.events,
      part.context,
      async (pending) =>
        nest(query, rest, pending ? [...targets, await pending.target()] : targets),
    );
    batches.set(part, batch);
  }

  try {
    await db.transaction((query) => nest(query, parts, []), limits);
  } catch (error) {
    if (!isMissingTable(error)) throw error;
    for (const { joint } of parts)
      await db.transaction((query) => joint.mirror.create(query), limits);
    await db.transaction((query) => nest(query, parts, []), limits);
  }
  for (const [{ context }, batch] of batches)
    if (batch !== undefined) context.stamp?.counted(batch);
}
