import { Module } from '@nestjs/common';
import { APP_FILTER, APP_PIPE } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { FerryboxModule } from 'ferrybox/nest';
import { CustomersController } from './customers/customers.controller.js';
import { CustomersService } from './customers/customers.service.js';
import { CustomerMigration } from '../../shared/src/customer-migration.js';
import { hasSubscriptions } from '../../shared/src/subscriptions.js';
import { subscriptionRoutes } from './customers/subscriptions.js';
import { DatabaseModule } from './database.module.js';
import { HealthController } from './health.controller.js';
import { Idempotency } from './http/idempotency.js';
import { ProblemFilter } from '../../shared/src/problem.filter.js';
import { validation } from './http/validation.js';
import { LegacyController } from './legacy/legacy.controller.js';
import { LiveOrdersController } from './orders/live-orders.controller.js';
import { OrdersController } from './orders/orders.controller.js';
import { OrdersService } from './orders/orders.service.js';
import { ReportsController } from './reports/reports.controller.js';

const migrating = Boolean(process.env.MONOLITH_URL);

@Module({
  imports: [
    FerryboxModule.forRoot(),
    TerminusModule,
    DatabaseModule,
    ...(hasSubscriptions() ? [subscriptionRoutes()] : []),
  ],
  controllers: [
    CustomersController,
    OrdersController,
    LiveOrdersController,
    ReportsController,
    HealthController,
    ...(migrating ? [LegacyController] : []),
  ],
  providers: [
    Idempotency,
    CustomersService,
    OrdersService,
    ...(migrating ? [CustomerMigration] : []),
    { provide: APP_PIPE, useValue: validation },
    { provide: APP_FILTER, useClass: ProblemFilter },
  ],
})
export class ApiModule {}
