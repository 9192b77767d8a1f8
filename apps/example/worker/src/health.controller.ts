import { Controller, Get } from '@nestjs/common';
import { HealthCheck, type HealthCheckResult, HealthCheckService } from '@nestjs/terminus';
import { RelayHealth } from 'ferrybox/nest';

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly relay: RelayHealth,
  ) {}

  @Get('live')
  @HealthCheck()
  live(): Promise<HealthCheckResult> {
    return this.health.check([() => this.relay.live()]);
  }

  @Get('ready')
  @HealthCheck()
  ready(): Promise<HealthCheckResult> {
    return this.health.check([() => this.relay.ready()]);
  }

  /** For an alert, not for a probe: restarting the worker does not bring a destination back. */
  @Get('lag')
  @HealthCheck()
  lag(): Promise<HealthCheckResult> {
    return this.health.check([() => this.relay.lag('audit', { maxSeconds: 60 })]);
  }
}
