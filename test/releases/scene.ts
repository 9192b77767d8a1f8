import { defineEvent, defineProjection } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { z } from 'zod';
import { consumerFields, Intake } from '#inbox/consumers';

// What each release's database was set up with. Like the dumps, it is only ever added to.

export const Saved = defineEvent({ type: 'saved', schema: z.object({ n: z.int() }) });

const add = defineProjection(Saved, ({ payload }, { query }) =>
  query('insert into applied values ($1)', [payload.n]),
);

export const destinationsOf = (url, main, mail): any => ({
  main: { sink: main, backoff: { initialMs: 1000, maxMs: 1000 } },
  mail: { sink: mail, types: ['saved'], sideEffect: true, from: 'now' },
  log: { sink: 'postgres', url, table: 'log' },
  mirror: { sink: 'postgres', url, table: 'mirror', mode: 'mirror', types: ['saved'] },
  total: {
    sink: 'projection',
    handlers: [add],
    tables: ['applied'],
    create: 'create table if not exists applied (n int)',
  },
});

export const MESSAGE = {
  body: { specversion: '1.0', id: '1', source: 'shop', type: 'saved', data: { n: 1 } },
};

// Since 0.2, the database also has a second outbox, and an inbox with parked messages.

export const ENDPOINT = {
  tenant: 'acme',
  secret: `whsec_${Buffer.from('the secret of one customer......').toString('base64')}`,
  headers: { 'x-api-key': 'stored encrypted' },
};

export const tenantOptions = (url): any => ({
  database: url,
  schema: 'tenant',
  destinations: {
    hooks: {
      sink: 'endpoints',
      tenant: 'payload.tenant',
      types: ['saved'],
      encryptionKey: 'the key of the test database, and no secret',
      allowPrivateAddresses: true,
    },
    chosen: {
      sink: 'postgres',
      url,
      table: 'chosen',
      types: ['saved'],
      mode: 'mirror',
      where: { payload: { tenant: 'acme' } },
      omit: ['payload.email'],
    },
  },
});

export function intakeOf(db, handle) {
  const inbox = new Inbox({ db, consumer: 'parking' });
  const logger = { debug() {}, info() {}, warn() {}, error() {} };
  const options = { inbox, handlers: [inbox.handler(Saved, handle)], logger };
  return new Intake(z.object(consumerFields).parse(options));
}

export const messageOf = (n) => ({
  body: JSON.stringify({ ...MESSAGE.body, id: `parked ${n}`, subject: 'line', data: { n } }),
});
