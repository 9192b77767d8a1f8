// The first test compiles this file against the built package. Each @ts-expect-error must be needed.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { MsgHdrs } from '@nats-io/transport-node';
import { defineEvent, type EventOf, Outbox } from 'ferrybox';
import { Inbox } from 'ferrybox/inbox';
import { FerryboxInboxModule } from 'ferrybox/nest';
import type { Kysely } from 'kysely';
import type { Pool } from 'pg';
import { z } from 'zod';

const cwd = fileURLToPath(new URL('../..', import.meta.url));
const node = (args: string[]) =>
  promisify(execFile)(process.execPath, args, { cwd }).catch((error) => error);

const Paid = defineEvent({ type: 'paid', schema: z.object({ amount: z.int() }) });
const Named = defineEvent({ type: 'named', schema: z.object({ name: z.string() }) });

async function uses(db: Kysely<{ ledger: { amount: number } }>, pool: Pool, headers?: MsgHdrs) {
  const inbox = new Inbox({ db, consumer: 'billing' });
  const onPaid = inbox.handler(Paid, async ({ payload }, trx) => {
    await trx.insertInto('ledger').values(payload).execute();
    await new Outbox().append(trx, Named.create({ name: '' }));
    // @ts-expect-error -- the transaction keeps the database's types
    trx.insertInto('nowhere');
    // @ts-expect-error -- a field of another contract
    return payload.name;
  });
  const onNamed = inbox.handler(Named, (event: EventOf<typeof Named>) => event.payload.name);
  await inbox.receive({ body: new Uint8Array(), headers }, [onPaid, onNamed]);

  const plain: Inbox = new Inbox({ db: pool, consumer: 'billing' });
  plain.handler(Paid, (_, client) => new Outbox().append(client, Named.create({ name: '' })));
  // @ts-expect-error -- a handler that needs another kind of transaction
  await plain.receive({ body: '' }, onPaid);
  FerryboxInboxModule.registerAsync({ useFactory: () => ({ db, consumer: 'billing' }) });
}
void uses;

test("a handler is typed by its contract and by the inbox's database", async () => {
  const flags =
    '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node,jest';
  const args = [
    'node_modules/typescript/bin/tsc',
    ...flags.split(' '),
    fileURLToPath(import.meta.url),
  ];
  expect(await node(args)).toEqual({ stdout: '', stderr: '' });
}, 120_000);
