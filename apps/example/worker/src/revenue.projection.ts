import { Injectable } from '@nestjs/common';
import type { EventOf, ProjectionContext } from 'ferrybox';
import { Projects } from 'ferrybox/nest';
import { OrderCancelled, OrderChanged, OrderPlaced } from '../../shared/src/order.js';

type OrderEvent = EventOf<typeof OrderPlaced>;

/** The counters behind `GET /revenue`. An order counts for the day, in UTC, on which it was placed. */
@Injectable()
export class RevenueProjection {
  @Projects('revenue', OrderPlaced)
  async placed({ payload, occurredAt }: OrderEvent, { query }: ProjectionContext): Promise<void> {
    const day = occurredAt.toISOString().slice(0, 10);
    await query('insert into revenue_orders values ($1, $2, $3)', [payload.id, day, payload.total]);
    await query(
      `insert into revenue_days as d values ($1, 1, $2)
       on conflict (day) do update set orders = d.orders + 1, total = d.total + excluded.total`,
      [day, payload.total],
    );
  }

  @Projects('revenue', OrderChanged)
  async changed({ payload }: OrderEvent, { query }: ProjectionContext): Promise<void> {
    await query(
      `update revenue_days d set total = d.total - o.total + $2
       from revenue_orders o where o.id = $1 and o.day = d.day`,
      [payload.id, payload.total],
    );
    await query('update revenue_orders set total = $2 where id = $1', [payload.id, payload.total]);
  }

  @Projects('revenue', OrderCancelled)
  async cancelled({ payload }: OrderEvent, { query }: ProjectionContext): Promise<void> {
    await query(
      `with o as (delete from revenue_orders where id = $1 returning *)
       update revenue_days d set orders = d.orders - 1, total = d.total - o.total from o where o.day = d.day`,
      [payload.id],
    );
  }
}
