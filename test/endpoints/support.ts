import { Endpoints } from 'ferrybox/endpoints';
import { defer } from '../support/cleanup.js';
import { QUICK_BACKOFF, register, runRelay } from '../support/relay.js';
import { eventually } from '../support/wait.js';

export const KEY = 'an encryption key of more than 32 characters';

export const HOOKS = {
  sink: 'endpoints',
  tenant: 'payload.tenant',
  types: ['invoice.*'],
  encryptionKey: KEY,
  allowPrivateAddresses: true,
  backoff: QUICK_BACKOFF,
};

/** Registers the destination `hooks`, and gives what a test of it needs. */
export async function hooksOn(db, options = {}) {
  const destinations: any = { hooks: { ...HOOKS, ...options } };
  await register(db, destinations);
  const endpoints = new Endpoints({ database: db.url, destinations }, 'hooks');
  defer(() => endpoints.close());
  return {
    destinations,
    endpoints,
    // The tests count calls, and on a busy machine a short lease could run out and repeat some.
    start: (more = {}) => runRelay(db, destinations, { leaseMs: 60_000, ...more }),
    /** `ref` is all that names it. */
    async add(url, rest = {}) {
      const made = await endpoints.create({ tenant: 'acme', url, ...rest });
      return { ...made, ref: { tenant: made.tenant, id: made.id }, name: `hooks/${made.id}` };
    },
    invoice: (key, tenant: unknown = 'acme', rest = {}, type = 'invoice.paid') =>
      db.append(key, { tenant, ...rest }, type),
    reaches: (ref, expected) =>
      eventually(async () => expect(await endpoints.get(ref)).toMatchObject(expected)),
  };
}

export const labelsOf = ({ requests }) =>
  requests.map(({ event }) => `${event.subject}@${event.keyversion}`);
