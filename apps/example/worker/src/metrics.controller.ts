import { Controller, Get, Header } from '@nestjs/common';
import { RelayMetrics } from 'ferrybox/nest';
import { METRICS_CONTENT_TYPE } from 'ferrybox/relay';

@Controller('metrics')
export class MetricsController {
  constructor(private readonly metrics: RelayMetrics) {}

  @Get()
  @Header('content-type', METRICS_CONTENT_TYPE)
  scrape(): Promise<string> {
    return this.metrics.text();
  }
}
