import { Module } from '@nestjs/common';
import { TerminusModule } from '@nestjs/terminus';
import { FerryboxRelayModule } from 'ferrybox/nest';
import { HealthController } from './health.controller.js';
import outboxOptions from './outbox.options.js';

@Module({
  imports: [TerminusModule, FerryboxRelayModule.forRoot(outboxOptions)],
  controllers: [HealthController],
})
export class WorkerModule {}
