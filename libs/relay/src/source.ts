import type { Admin } from '#admin';
import type { Logger, Turnstile } from '#core';
import type { Config, Destination } from '#core/config';
import type { Sink } from '#core/sink';
import type { OutboxStore } from '#store';
import type { Gathering } from '#store/delivering';
import type { Doorbell } from './doorbell.js';
import type { ByteBudget } from './drain/byte-budget.js';
import type { Hall } from './endpoints/hall.js';
import type { Heartbeat } from './heartbeat.js';
import type { Telemetry } from './telemetry/telemetry.js';
import type { TermWatch } from './term-watch.js';

const DEFAULT_TIMEOUT_MS = 30_000;

/** What the parts of a relay that serve one outbox share. */
export interface Source {
  readonly config: Config;
  readonly term: TermWatch;
  /** For the long operations that the relay runs by itself. */
  readonly admin: Admin;
  readonly logger: Logger;
  /** For large batches, and whatever else takes a while. */
  readonly work: OutboxStore;
  /** For looks, small batches, moving lanes and probes, which must not queue behind large batches. */
  readonly control: OutboxStore;
  readonly gathering: Gathering;
  readonly doorbell: Doorbell;
  readonly heartbeat: Heartbeat;
  readonly telemetry: Telemetry;
  /** These two are for all of the relay's outboxes. */
  readonly budget: ByteBudget;
  readonly hall: Hall;
  /** For scheduled runs, whose ticks come at the same moment in every outbox of a database. */
  readonly scheduled: Turnstile;
  /** The shortest poll after a look that took this long. */
  readonly restMs: (lookMs: number) => number;
  /** Aborted when the relay should begin no more calls. */
  readonly stopping: AbortSignal;
  /** Aborted when the calls under way have had their time. */
  readonly overdue: AbortSignal;
}

/** A destination that this process delivers to. */
export interface Route {
  readonly destination: Destination;
  readonly sink: Sink;
}

/** How long one call to its sink may take. */
export function timeoutOf({ destination, sink }: Route): number {
  return destination.timeoutMs ?? sink.timeoutMs ?? DEFAULT_TIMEOUT_MS;
}
