import { Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { TerminusModule } from '@nestjs/terminus';
import { FerryboxRelayModule } from 'ferrybox/nest';
import { ProblemFilter } from '../../shared/src/problem.filter.js';
import { HealthController } from './health.controller.js';
import outboxOptions from './outbox.options.js';

@Module({
  imports: [TerminusModule, FerryboxRelayModule.forRoot(outboxOptions)],
  controllers: [HealthController],
  providers: [{ provide: APP_FILTER, useClass: ProblemFilter }],
})
export class WorkerModule {}
