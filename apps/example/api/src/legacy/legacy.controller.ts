import {
  BadGatewayException,
  Body,
  Controller,
  Get,
  NotFoundException,
  Param,
  Patch,
} from '@nestjs/common';
import type { ShadowCounts } from 'ferrybox/migration';
import { z } from 'zod';
import type { Customer } from '../../../shared/src/customer.js';
import { CustomerMigration } from '../../../shared/src/customer-migration.js';
import { environment } from '../../../shared/src/environment.js';
import { CustomerChanges } from '../customers/customers.requests.js';
import { CustomersService } from '../customers/customers.service.js';

const LegacyParams = z.object({
  id: z
    .string()
    .regex(/^([1-9]\d{0,8}|[\da-f]{24})$/, 'must be the number or the ObjectId of a customer'),
});
type LegacyParams = z.infer<typeof LegacyParams>;

type LegacyCustomer = Omit<Customer, 'id'> & { id: number | string };

/** As the monolith gives it, which on MongoDB is an ObjectId. */
const shownId = (id: string): number | string => (id.length === 24 ? id : Number(id));

const MONOLITH_TIMEOUT_MS = 10_000;

/** The monolith's routes, answered by whichever side owns the customer. */
@Controller('legacy')
export class LegacyController {
  readonly #monolith = environment({ MONOLITH_URL: z.url() }).MONOLITH_URL;

  constructor(
    private readonly customers: CustomersService,
    private readonly migration: CustomerMigration,
  ) {}

  @Get('customers/:id')
  find(@Param({ schema: LegacyParams }) { id }: LegacyParams): Promise<LegacyCustomer> {
    return this.migration.cutOver.read(id, {
      legacy: () => this.#callMonolith('GET', id),
      new: async (newId) => ({ ...(await this.customers.find(newId)), id: shownId(id) }),
    });
  }

  @Patch('customers/:id')
  change(
    @Param({ schema: LegacyParams }) { id }: LegacyParams,
    @Body({ schema: CustomerChanges }) changes: CustomerChanges,
  ): Promise<LegacyCustomer> {
    return this.migration.cutOver.write(id, {
      legacy: () => this.#callMonolith('PATCH', id, changes),
      new: async (trx, newId) => ({
        ...(await this.customers.changeIn(trx, newId, changes)),
        id: shownId(id),
      }),
    });
  }

  @Get('differences')
  differences(): Promise<ShadowCounts> {
    return this.migration.cutOver.shadowCounts();
  }

  async #callMonolith(method: string, id: string, body?: object): Promise<LegacyCustomer> {
    const response = await fetch(new URL(`/customers/${id}`, this.#monolith), {
      method,
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(MONOLITH_TIMEOUT_MS),
    });
    const text = await response.text();
    if (response.ok) return JSON.parse(text) as LegacyCustomer;
    if (response.status === 404) throw new NotFoundException(`No customer has the number ${id}.`);
    // With the monolith's words, by which the cut-over knows that the fence refused the write.
    throw new BadGatewayException(`The monolith answered ${response.status}: ${text}`);
  }
}
