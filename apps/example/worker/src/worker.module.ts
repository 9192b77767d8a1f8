import { Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { FerryboxAdminModule, FerryboxRelayModule } from 'ferrybox/nest';
import { Database } from '../../shared/src/database/database.js';
import { ProblemFilter } from '../../shared/src/problem.filter.js';
import { OrderMail } from './order.mail.js';
import { HealthController } from './health.controller.js';
import { MetricsController } from './metrics.controller.js';
import outboxOptions from './outbox.options.js';
import { RevenueProjection } from './revenue.projection.js';
import { SearchProjection } from './search.projection.js';

const admin = { token: { env: 'CONSOLE_TOKEN' } };
const consoleIfWanted = process.env.CONSOLE_TOKEN
  ? [FerryboxAdminModule.forRoot({ ...outboxOptions, admin })]
  : [];

@Module({
  imports: [TerminusModule, ...consoleIfWanted, FerryboxRelayModule.forRoot(outboxOptions)],
  controllers: [HealthController, MetricsController],
  providers: [
    Database,
    SearchProjection,
    RevenueProjection,
    OrderMail,
    { provide: APP_FILTER, useClass: ProblemFilter },
  ],
})
export class WorkerModule {}
