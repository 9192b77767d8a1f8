import { isDeepStrictEqual } from 'node:util';
import { emptyDatabase } from '../support/database.js';

const isChosen = (n) => n % 3 !== 0;

/** By their numbers, a key's events move in and out of the mirror's choice. */
export const payloadOf = (n) => ({ n, region: isChosen(n) ? 'eu' : 'us', email: 'private' });

const rowOf = (event) => (event && isChosen(event.n) ? { n: event.n, region: 'eu' } : undefined);

/** A real mirror with `where` and `omit`, in a database that notes all that is ever written to it. */
export async function filteredMirror() {
  const store = await emptyDatabase();
  await store.rows(`
    create table chosen (key text primary key, key_version bigint, payload jsonb);
    create table written (payload jsonb);
    create function note() returns trigger language plpgsql as
      'begin insert into written values (new.payload); return null; end';
    create trigger note after insert or update on chosen for each row execute function note()`);

  return {
    options: {
      sink: 'postgres',
      url: store.url,
      table: 'chosen',
      mode: 'mirror',
      types: ['test'],
      where: { payload: { region: 'eu' } },
      omit: ['payload.email'],
      backoff: { initialMs: 5, maxMs: 20 },
    },

    /** How it differs from where it must come to rest. `deliveries` are its rows in the source. */
    async unsettled(model, deliveries) {
      const problems = [];
      for (const payload of await store.column('select distinct payload from written')) {
        if (!isDeepStrictEqual(payload, rowOf(payload)))
          problems.push(`chosen: was sent what it must not have: ${JSON.stringify(payload)}`);
      }
      for (const { n, key } of model.events) {
        if (key !== null && !deliveries.some((row) => row.n === n && row.processed))
          problems.push(`chosen: event ${n} is not flagged`);
      }
      const rows = await store.rows('select key, payload from chosen');
      for (const key of new Set([...model.events, ...rows].map((one) => one.key))) {
        const row = rows.find((one) => one.key === key)?.payload;
        if (
          key !== null &&
          !model.mayStandFor(key).some((event) => isDeepStrictEqual(row, rowOf(event)))
        )
          problems.push(
            `chosen: the row of ${key} is not its newest snapshot: ${JSON.stringify(row)}`,
          );
      }
      return problems;
    },
  };
}
