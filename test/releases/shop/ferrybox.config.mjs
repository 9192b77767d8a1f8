import { appendFileSync } from 'node:fs';
import { defineHandler, defineProjection, Refusal } from 'ferrybox';
import { Counted, Saved } from './events.mjs';

const { STORES, MAILBOX, INBOX_PORT, BOUNCES } = process.env;

const mail = defineHandler(Saved, ({ id, key }) => {
  if (key === BOUNCES) throw new Refusal('No such mailbox.');
  appendFileSync(MAILBOX, `${id}\n`);
});

const projection = (handle) => ({
  sink: 'projection',
  handlers: [defineProjection(Saved, handle)],
  tables: ['applied'],
  create: 'create table if not exists applied (id uuid)',
});

export default {
  destinations: {
    ...JSON.parse(STORES),
    mail: {
      sink: 'handler',
      handlers: [mail],
      sideEffect: true,
      from: 'beginning',
    },
    billing: {
      sink: 'webhook',
      url: `http://127.0.0.1:${INBOX_PORT}/`,
      secret: { env: 'SECRET' },
      types: ['saved'],
    },
    near: projection(async ({ id }, { query, append }) => {
      await query('insert into applied values ($1)', [id]);
      await append(Counted.create({ of: id }));
    }),
    far: {
      ...projection(({ id }, { query }) => query('insert into applied values ($1)', [id])),
      url: { env: 'REPORTS_URL' },
    },
  },
};
