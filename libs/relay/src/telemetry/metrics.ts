import { Counter, Gauge, Registry } from 'prom-client';
import { within } from '#core';
import type { FinishedRun } from '#store/delivering';
import type { CaptureStatus, DestinationStatus } from '#store/reports';
import { Histograms } from './histograms.js';
import { STATUS_TIMEOUT_MS, type StatusReader } from './status-reader.js';

/** The `content-type` with which to serve the relay's metrics. */
export const METRICS_CONTENT_TYPE: string = Registry.PROMETHEUS_CONTENT_TYPE;

type Gauges<Row> = Record<string, [help: string, value: (row: Row) => number | boolean | null]>;

// prettier-ignore
const OF_DESTINATION: Gauges<DestinationStatus> = {
  owed_deliveries: ['Deliveries that are owed and due, failed and held ones included.', (row) => row.owed],
  failed_deliveries: ['Deliveries that were given up on.', (row) => row.failed],
  held_deliveries: ['Deliveries that wait behind an earlier one of their key.', (row) => row.held],
  retrying_deliveries: ['Deliveries that erred and will be tried again.', (row) => row.retrying],
  scheduled_deliveries: ['Deliveries that wait for their deliverAt.', (row) => row.scheduled],
  backlog_estimated: ['1 while the owed, held or scheduled deliveries are too many to count, and are estimated.', (row) => row.estimated.length > 0],
  lag_seconds: ['How long the oldest owed delivery has been due.', (row) => row.lagSeconds],
  paused: ['1 while the destination is paused.', (row) => row.state === 'paused'],
  stuck: ['1 while the state of the destination is stuck.', (row) => row.state === 'stuck'],
  diverged: ['1 while its store holds events that the source lacks, until that is acknowledged.', (row) => row.divergence !== null],
  relays: ['Relays that serve the destination.', (row) => row.relays],
  verification_timestamp_seconds: ['When the store was last verified.', (row) => (row.verifiedAt === null ? null : Date.parse(row.verifiedAt) / 1000)],
  verification_differences: ['Rows that the last verification found missing, altered or unexpected.', (row) => row.differences],
};

const OF_SCHEDULE: Gauges<FinishedRun> = {
  schedule_failing: ['1 if the last run failed, in any relay.', (row) => row.error !== null],
  schedule_timestamp_seconds: ['When the last run ended, in any relay.', (row) => row.finishedAt],
};

const OF_CAPTURE: Gauges<CaptureStatus> = {
  capture_stuck: ['1 while a captured table may be missing events.', (row) => row.problem !== null],
  capture_catching_up: ['1 while its rows are compared with its events.', (row) => row.catchingUp],
};

const CALL_BOUNDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];
const LATENCY_BOUNDS = [...CALL_BOUNDS.slice(1), 60, 300, 3600];

/** A relay's metrics of one outbox, on a registry of their own. Every label is a name that an operator chose. */
export class Metrics {
  readonly #registry = new Registry();
  /** Those of this relay's configuration. The source also remembers ones that were taken out. */
  readonly schedules = new Set<string>();

  readonly delivered: Counter = this.#counter(
    'delivered_total',
    'Deliveries that were confirmed to this relay.',
    ['destination'],
  );
  readonly errors: Counter = this.#counter(
    'delivery_errors_total',
    'Attempts of this relay that ended in an error.',
    ['destination', 'outcome'],
  );
  readonly runs: Counter = this.#counter('schedule_runs_total', 'Ticks that came to this relay.', [
    'schedule',
    'outcome',
  ]);
  readonly latency: Histograms = new Histograms(
    this.#registry,
    'ferrybox_delivery_latency_seconds',
    'From the recording of a live event to its confirmation.',
    LATENCY_BOUNDS,
  );
  readonly calls: Histograms = new Histograms(
    this.#registry,
    'ferrybox_call_duration_seconds',
    'Calls to the sink, whatever came of them.',
    CALL_BOUNDS,
  );

  readonly #sourceUp = this.#gauge('source_up', '1 if the source gave its status for this scrape.');
  readonly #showDestinations = this.#gauges('destination', OF_DESTINATION);
  readonly #showSchedules = this.#gauges('schedule', OF_SCHEDULE);
  readonly #showCaptures = this.#gauges('table', OF_CAPTURE);

  constructor(
    private readonly status: Pick<StatusReader, 'read'>,
    outbox?: string,
  ) {
    if (outbox !== undefined) this.#registry.setDefaultLabels({ outbox });
  }

  /** Without an answer from the source in time, it leaves the source's figures out. */
  async text(timeoutMs: number = STATUS_TIMEOUT_MS): Promise<string> {
    const status = await within(timeoutMs, this.status.read()).catch(() => undefined);
    this.#sourceUp.set(status ? 1 : 0);
    this.#showDestinations(status?.destinations ?? []);
    this.#showSchedules(status?.schedules.filter((row) => this.schedules.has(row.schedule)) ?? []);
    this.#showCaptures(status?.captures ?? []);
    return this.#registry.metrics();
  }

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name: `ferrybox_${name}`, help, labelNames, registers: [this.#registry] });
  }

  #gauge(name: string, help: string, labelNames: string[] = []): Gauge {
    return new Gauge({ name: `ferrybox_${name}`, help, labelNames, registers: [this.#registry] });
  }

  /** Returns a function that makes these gauges show its rows, and no earlier ones. */
  #gauges<Label extends string, Row extends Record<Label, string>>(
    label: Label,
    definitions: Gauges<Row>,
  ): (rows: readonly Row[]) => void {
    const gauges = Object.entries(definitions).map(([name, [help, valueOf]]) => ({
      gauge: this.#gauge(name, help, [label]),
      valueOf,
    }));
    return (rows) => {
      for (const { gauge, valueOf } of gauges) {
        gauge.reset();
        for (const row of rows) {
          const value = valueOf(row);
          if (value !== null) gauge.labels(row[label]).set(Number(value));
        }
      }
    };
  }
}

/** For an outbox that the relay lists and cannot open. */
export function metricsOfFaulty(outbox: string): Promise<string> {
  return new Metrics({ read: () => Promise.resolve(undefined) }, outbox).text();
}

/** Joins the texts of several outboxes. Prometheus wants all of a metric's samples under one heading. */
export function joinMetrics(texts: readonly string[]): string {
  if (texts.length < 2) return texts[0] ?? '';
  const byHeading = new Map<string, string[]>();
  for (const metric of texts.flatMap((text) => text.trimEnd().split('\n\n'))) {
    const [help = '', type = '', ...samples] = metric.split('\n');
    const lines = byHeading.get(help) ?? [help, type];
    lines.push(...samples);
    byHeading.set(help, lines);
  }
  return [...byHeading.values()].map((lines) => `${lines.join('\n')}\n`).join('\n');
}
