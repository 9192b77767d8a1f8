// Compiled by package.test.ts against the built package. Each @ts-expect-error must be needed.
import {
  defineEvent,
  defineHandler,
  defineProjection,
  type ProjectionContext,
  type EventOf,
  type Outbox,
  transaction,
} from 'ferrybox';
import { Handles, Projects } from 'ferrybox/nest';
import { defineConfig } from 'ferrybox/relay';
import type { Kysely } from 'kysely';
import type { Pool } from 'pg';
import { z } from 'zod';

const OrderPlaced = defineEvent({
  type: 'order.placed',
  version: 2,
  schema: z.object({
    orderId: z.uuid(),
    total: z.int(),
    at: z.date(),
    currency: z.string().default('EUR'),
  }),
  key: (order) => `order/${order.orderId}`,
  upgrade: { 1: (old) => ({ ...old, currency: 'EUR' }) },
});
const Other = defineEvent({ type: 'other', schema: z.object({ name: z.string() }) });
const order = { orderId: '', total: 1, at: new Date() };

// @ts-expect-error -- a field of the wrong type
OrderPlaced.create({ ...order, total: '1' });
// @ts-expect-error -- a missing field
OrderPlaced.create({ orderId: '' });
// @ts-expect-error -- a key from a field that does not exist
defineEvent({ type: 'a', schema: z.object({ n: z.int() }), key: (payload) => payload.id });

export async function write(db: Kysely<{ orders: { total: number } }>, pool: Pool, outbox: Outbox) {
  const id: string = await transaction(db, async (trx) => {
    // @ts-expect-error -- the transaction keeps the database's types
    await trx.insertInto('nowhere').values({}).execute();
    // @ts-expect-error -- a payload is not an event
    await outbox.append(trx, order);
    return outbox.append(trx, OrderPlaced.create(order), { expectedVersion: 0 });
  });
  const ids: string[] = await transaction(pool, (client) =>
    outbox.append(client, [OrderPlaced.create(order), Other.create({ name: '' })]),
  );
  await outbox.append(await db.startTransaction().execute(), OrderPlaced.create(order));

  // @ts-expect-error -- the root instance is no transaction
  await outbox.append(db, OrderPlaced.create(order));
  // @ts-expect-error -- nor is a pool
  await outbox.append(pool, OrderPlaced.create(order));
  return [id, ...ids];
}

export class Mailer {
  @Handles('mail', OrderPlaced)
  right({ payload }: EventOf<typeof OrderPlaced>): [Date, string] {
    return [payload.at, payload.currency];
  }

  // @ts-expect-error -- the handler of another contract
  @Handles('mail', OrderPlaced)
  wrong({ payload }: EventOf<typeof Other>): string {
    return payload.name;
  }
}

export class Totals {
  @Projects('totals', OrderPlaced)
  async right(
    { payload }: EventOf<typeof OrderPlaced>,
    { query }: ProjectionContext,
  ): Promise<number> {
    const [row] = await query<{ total: number }>('select $1 as total', [payload.currency]);
    return row.total;
  }

  // @ts-expect-error -- a plain handler has no transaction
  @Handles('mail', OrderPlaced)
  wrong(_: EventOf<typeof OrderPlaced>, { query }: ProjectionContext): unknown {
    return query;
  }
}

export default defineConfig({
  destinations: {
    totals: {
      sink: 'projection',
      tables: ['totals'],
      handlers: [
        defineProjection(OrderPlaced, ({ payload }, { append }) =>
          append(Other.create({ name: payload.currency })),
        ),
      ],
    },
    code: {
      sink: 'handler',
      handlers: [
        defineHandler(OrderPlaced, ({ payload }) => payload.at.getTime()),
        // @ts-expect-error -- a field of another contract
        defineHandler(Other, ({ payload }) => payload.total),
      ],
    },
    // @ts-expect-error -- an option of another sink
    hook: { sink: 'webhook', url: '', table: 'events' },
  },
});
