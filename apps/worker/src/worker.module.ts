import { Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { FerryboxRelayModule } from 'ferrybox/nest';
import { Database } from '../../shared/src/database/database.js';
import { ProblemFilter } from '../../shared/src/problem.filter.js';
import { ConfirmationMail } from './confirmation.mail.js';
import { HealthController } from './health.controller.js';
import outboxOptions from './outbox.options.js';
import { RevenueProjection } from './revenue.projection.js';
import { SearchProjection } from './search.projection.js';

@Module({
  imports: [TerminusModule, FerryboxRelayModule.forRoot(outboxOptions)],
  controllers: [HealthController],
  providers: [
    Database,
    SearchProjection,
    RevenueProjection,
    ConfirmationMail,
    { provide: APP_FILTER, useClass: ProblemFilter },
  ],
})
export class WorkerModule {}
