import {
  type CanActivate,
  type DynamicModule,
  type ExecutionContext,
  Injectable,
  NotFoundException,
} from '@nestjs/common';
import type { Request } from 'express';
import { FerryboxEndpointsModule } from 'ferrybox/nest';
import { Database } from '../../../shared/src/database/database.js';
import { id } from '../../../shared/src/fields.js';
import { subscriptions } from '../../../shared/src/subscriptions.js';
import { DatabaseModule } from '../database.module.js';

export const SUBSCRIPTIONS_PATH = 'customers/:customerId/webhooks';

type CustomerRequest = Request<{ customerId: string }> & { customer?: string };

/** The shop has no sign-in, so whoever knows a customer's id is that customer. A real guard checks a session or an API key. */
@Injectable()
class CustomerGuard implements CanActivate {
  constructor(private readonly db: Database) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = context.switchToHttp().getRequest<CustomerRequest>();
    const { data: given } = id.safeParse(request.params.customerId);
    const found =
      given &&
      (await this.db
        .selectFrom('customers')
        .select('id')
        .where('id', '=', given)
        .executeTakeFirst());
    if (!found) throw new NotFoundException('There is no customer with this id.');
    request.customer = found.id;
    return true;
  }
}

/** Lets each customer subscribe to their own orders. */
export function subscriptionRoutes(): Promise<DynamicModule> {
  return FerryboxEndpointsModule.forRootAsync({
    imports: [DatabaseModule],
    useFactory: () => ({ destinations: { subscriptions } }),
    destination: 'subscriptions',
    path: SUBSCRIPTIONS_PATH,
    guards: [CustomerGuard],
    tenant: (request: CustomerRequest) => request.customer,
  });
}
