import { Controller, Get, Query } from '@nestjs/common';
import { ApiOkResponse } from '@nestjs/swagger';
import { sql } from 'kysely';
import { z } from 'zod';
import { Database } from '../../../shared/src/database/database.js';
import { line } from '../../../shared/src/fields.js';
import { Order } from '../../../shared/src/order.js';

const MOST_FOUND = 50;
const MOST_DAYS = 366;

const Search = z.object({
  q: line(200).describe(
    'Words of a customer name, an item or a status. Quotes, "or" and "-" work.',
  ),
});
type Search = z.infer<typeof Search>;

const Found = z.array(
  Order.pick({ id: true, customerId: true, status: true }).extend({
    customerName: z.string(),
    skus: z.string(),
  }),
);
const Revenue = z.array(
  z.object({ day: z.iso.date(), orders: z.int(), total: z.number().describe('In cents.') }),
);

/** Reads what the worker's projections keep, which is a moment behind the orders themselves. */
@Controller()
export class ReportsController {
  constructor(private readonly db: Database) {}

  @Get('search')
  @ApiOkResponse({ standardSchema: Found })
  search(@Query({ schema: Search }) { q }: Search): Promise<z.infer<typeof Found>> {
    const words = sql`websearch_to_tsquery('english', ${q})`;
    return this.db
      .selectFrom('searchOrders')
      .select(['id', 'customerId', 'customerName', 'status', 'skus'])
      .where(sql<boolean>`document @@ ${words}`)
      .orderBy(sql`ts_rank(document, ${words})`, 'desc')
      .orderBy('id')
      .limit(MOST_FOUND)
      .execute();
  }

  @Get('revenue')
  @ApiOkResponse({ standardSchema: Revenue })
  revenue(): Promise<z.infer<typeof Revenue>> {
    return this.db
      .selectFrom('revenueDays')
      .select([
        sql<string>`to_char(day, 'YYYY-MM-DD')`.as('day'),
        'orders',
        sql<number>`total::float8`.as('total'),
      ])
      .orderBy('day', 'desc')
      .limit(MOST_DAYS)
      .execute();
  }
}
