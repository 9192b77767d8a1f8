import { defineEvent, Outbox, transaction } from 'ferrybox';
import { Migration } from 'ferrybox/migration';
import { z } from 'zod';
import { defer } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';

const Person = z.object({
  id: z.string(),
  name: z.string().min(1),
  visits: z.int(),
  bossId: z.string().nullable(),
});
const key = ({ id }) => `person/${id}`;
export const PersonSaved = defineEvent({ type: 'person.saved', schema: Person, key });
export const PersonDeleted = defineEvent({
  type: 'person.deleted',
  schema: z.object({ id: z.string() }),
  key,
});

const save = (trx, { id, name, visits, bossId }) =>
  trx.query(
    `insert into people values ($1, $2, $3, $4)
     on conflict (id) do update set name = $2, visits = $3, boss_id = $4`,
    [id, name, visits, bossId],
  );

export const personEntity = (url, changes = {}): any => ({
  name: 'person',
  legacy: { url, table: 'people', key: 'id' },
  references: { boss: 'person' },
  contract: PersonSaved,
  map: (row, ids) => ({ id: ids.id, name: row.full_name, visits: row.visits, bossId: ids.boss }),
  apply: (trx, _row, _ids, person) => save(trx, person),
  deleted: {
    contract: PersonDeleted,
    apply: (trx, id) => trx.query('delete from people where id = $1', [id]),
  },
  bridge: { map: ({ name, visits, bossId }) => ({ full_name: name, visits, boss: bossId }) },
  ...changes,
});

/** A monolith on PostgreSQL with people named `P1`, `P2` and so on. */
export async function monolith(size) {
  const old = await outboxDatabase();
  await old.rows(
    `create table people (
       id serial primary key, full_name text not null, visits integer not null default 0,
       boss integer references people, secret text not null default 'kept');
     insert into people (full_name) select 'P' || n from generate_series(1, ${size}) n`,
  );
  return old;
}

/** A new service that takes the people of `old`. */
export async function scene(old, changes = {}, poolOf = (db) => db.pool) {
  const db = await outboxDatabase();
  await db.rows(
    'create table people (id text primary key, name text, visits integer, boss_id text)',
  );
  const warnings = [];
  const migration = new Migration({
    db: poolOf(db),
    logger: { warn: (fields, message) => void warnings.push({ message, ...fields }) },
  });
  defer(() => migration.close());
  const people = migration.entity(personEntity(old.url, changes));
  const outbox = new Outbox();

  async function change(trx, id, fields) {
    const { rows } = await trx.query(
      'select name, visits, boss_id as "bossId" from people where id = $1',
      [id],
    );
    const before = rows[0] ?? { name: 'New', visits: 0, bossId: null };
    const person = { id, ...before, ...(typeof fields === 'function' ? fields(before) : fields) };
    await save(trx, person);
    await outbox.append(trx, PersonSaved.create(person));
  }

  return {
    db,
    migration,
    people,
    warnings,
    change,
    idOf: async (legacyId) => (await migration.ids.toNew('person', [legacyId]))[0],
    /** A write of the new service. Without `claimed`, it ignores who owns the record. */
    write: (id, fields, { claimed = true } = {}) =>
      transaction(db.pool, async (trx) => {
        if (claimed) await people.claim(trx, id);
        await change(trx, id, fields);
      }),
    remove: (id) =>
      transaction(db.pool, async (trx) => {
        await people.claim(trx, id);
        await trx.query('delete from people where id = $1', [id]);
        await outbox.append(trx, PersonDeleted.create({ id }, { tombstone: true }));
      }),
    /** The new service's people in the monolith's terms. */
    asLegacy: () =>
      db.rows(
        `select m.legacy_id::int as id, name as full_name, visits, b.legacy_id::int as boss
         from people p left join outbox.id_map m on m.id = p.id left join outbox.id_map b on b.id = p.boss_id order by 1`,
      ),
    /** What the events of a legacy record say, oldest first. */
    story: (legacyId) =>
      db.column(
        `select case when tombstone then 'deleted' else payload ->> 'name' end
         from outbox.events join outbox.id_map m on key = 'person/' || m.id where legacy_id = $1 order by seq`,
        [String(legacyId)],
      ),
  };
}

export const PEOPLE = 'select id, full_name, visits, boss from people order by id';
