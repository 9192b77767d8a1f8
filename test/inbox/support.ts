import { randomUUID } from 'node:crypto';
import { defineEvent } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { z } from 'zod';
import { openPool } from '../support/database.js';
import { proxyTo } from '../support/servers.js';
import { eventually } from '../support/wait.js';

export const Thing = defineEvent({ type: 'thing.changed', schema: z.object({ n: z.int() }) });

export const cloudEvent = (key, version, changes = {}) => ({
  specversion: '1.0',
  source: 'urn:shop',
  id: `${key}@${version}`,
  type: Thing.type,
  subject: key,
  keyversion: version,
  data: { n: version },
  ...changes,
});

/** A service with an inbox of its own name in `db`. Its handler notes each event in the table `effects`. */
export async function service(db) {
  const consumer = randomUUID();
  await db.rows('create table if not exists effects (n serial, consumer text, label text)');
  const proxy = await proxyTo(db.url);
  const [calls, logs] = [[], []];
  const log = (level) => (fields, message) => logs.push({ level, message, ...fields });
  const effects = () =>
    db.column('select label from effects where consumer = $1 order by n', [consumer]);

  const self = {
    consumer,
    /** Between the service and its database. */
    proxy,
    calls,
    logs,
    effects,
    /** Runs in the handler, ahead of its write. */
    before: (() => {}) as (label: string, trx: any) => unknown,
    parked: () =>
      db.rows('select * from ferrybox_inbox_parked where consumer = $1 order by position', [
        consumer,
      ]),
    /** Waits until exactly these have taken effect, and checks the order of each key's. */
    async expect(labels, timeoutMs?) {
      const byKey = (list) =>
        list.toSorted((a, b) => a.split('@')[0].localeCompare(b.split('@')[0]));
      await eventually(
        async () => expect((await effects()).sort()).toEqual(labels.toSorted()),
        timeoutMs,
      );
      expect(byKey(await effects())).toEqual(byKey(labels));
    },
    /** The options of one replica. */
    options(pool: any = openPool(proxy.url), inboxOptions = {}) {
      const inbox = new Inbox({ db: pool, consumer, ...inboxOptions });
      const handler = inbox.handler(Thing, async ({ key, keyVersion }, trx: any) => {
        const label = `${key}@${keyVersion}`;
        calls.push(label);
        await self.before(label, trx);
        await (trx.query
          ? trx.query('insert into effects (consumer, label) values ($1, $2)', [consumer, label])
          : trx.insertInto('effects').values({ consumer, label }).execute());
      });
      return {
        inbox,
        handlers: [handler],
        backoff: { initialMs: 20, maxMs: 200 },
        logger: { debug: log('debug'), info: log('info'), warn: log('warn'), error: log('error') },
      };
    },
  };
  return self;
}
