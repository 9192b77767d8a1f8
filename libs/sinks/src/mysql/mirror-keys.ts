import { versionsTable } from '#clients';
import {
  type ForeignKey,
  foreignKeysIn,
  type Place,
  qualify,
  type Related,
  type Session,
  sqlNameOf,
} from '#clients/mysql';

// So that looking them up takes a fiftieth of the time.
const KEPT_TIMES_AS_LONG = 50;
const KEPT_AT_MOST_MS = 30_000;

/** The foreign keys along which a change can reach a mirror, as far as the user can see. */
export class MirrorKeys {
  #known: (Related & { mirrors: string; until: number }) | undefined;

  constructor(private readonly table: string) {}

  /** Before rows are removed, it makes sure that no table has become a mirror since. */
  async recent(session: Session, removes: boolean): Promise<Related> {
    const startedAt = performance.now();
    const known = this.#known && startedAt < this.#known.until ? this.#known : undefined;
    if (known && !removes) return known;
    const places = await listMirrors(session);
    const mirrors = JSON.stringify(places);
    if (known?.mirrors === mirrors) return known;

    const keys = await keysIntoMirrors(session, places);
    const sqlName = await sqlNameOf(session, this.table);
    const keptMs = Math.min((performance.now() - startedAt) * KEPT_TIMES_AS_LONG, KEPT_AT_MOST_MS);
    this.#known = { keys, sqlName, mirrors, until: startedAt + keptMs };
    return this.#known;
  }
}

async function listMirrors(session: Session): Promise<Place[]> {
  const found = await session.run<{ db: string; name: string }[]>(
    `select table_schema as db, table_name as name from information_schema.tables
     where table_name like '%|_versions' escape '|'`,
  );
  return found.map(({ db, name }) => [db, name.slice(0, -versionsTable('').length)]);
}

/** From the mirrors upwards, as MariaDB opens each table whose keys it is asked for. */
async function keysIntoMirrors(session: Session, mirrors: Place[]): Promise<ForeignKey[]> {
  const [keys, seen] = [[] as ForeignKey[], new Set<string>()];
  for (let places = mirrors; places.length > 0;) {
    const fresh = places.filter((place) => !seen.has(qualify(...place)));
    for (const place of fresh) seen.add(qualify(...place));
    const found: ForeignKey[] = [];
    for (const database of new Set(fresh.map(([db]) => db))) {
      const tables = fresh.filter(([db]) => db === database).map(([, table]) => table);
      found.push(...(await foreignKeysIn(session, database, ...tables)));
    }
    keys.push(...found);
    places = found.filter((key) => key.onDelete ?? key.onUpdate).map((key) => key.parentsPlace);
  }
  return keys;
}

/** Those of all tables, in each database that has a mirror. */
export async function listForeignKeys(session: Session): Promise<ForeignKey[]> {
  const keys: ForeignKey[] = [];
  for (const database of new Set((await listMirrors(session)).map(([db]) => db)))
    keys.push(...(await foreignKeysIn(session, database)));
  return keys;
}
