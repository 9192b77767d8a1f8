// The rows of docs/reference/sql.md, as pg parses them by default. It names nothing of Kysely, so any version takes it.
import type { DeliveryState, DestinationStatus, DisabledReason, EndpointState } from './reports.js';

/** A row of `outbox.events`. */
export interface EventRow {
  seq: string;
  id: string;
  type: string;
  schema_version: number;
  key: string | null;
  key_version: string | null;
  payload: unknown;
  metadata: Record<string, unknown>;
  tombstone: boolean;
  origin: string | null;
  occurred_at: Date;
  recorded_at: Date;
}

/** A row of `outbox.deliveries`. */
export interface DeliveryRow {
  destination: string;
  event_seq: string;
  processed: boolean;
  attempts: number;
  last_error: string | null;
  delivered_at: Date | null;
  failed_at: Date | null;
  skipped_at: Date | null;
  cancelled_at: Date | null;
  retry_at: Date | null;
  reset_at: Date | null;
}

/** A row of `outbox.event_deliveries`. */
export interface EventDeliveryRow
  extends DeliveryRow, Omit<EventRow, 'seq' | 'id' | 'schema_version' | 'tombstone'> {
  event_id: string;
  state: DeliveryState;
  spared: boolean;
  attempted_at: Date | null;
  attempt_error: string | null;
  filtered_by: 'where' | 'filter' | null;
}

/** A row of `outbox.status`. */
export interface StatusRow {
  destination: string;
  state: DestinationStatus['state'];
  reason: string | null;
  owed: string;
  failed: string;
  held: string;
  retrying: string;
  scheduled: string;
  /** An interval. */
  lag: unknown;
  rate: number;
  last_delivered_at: Date | null;
  paused_at: Date | null;
  relays: number;
  types: string[];
  side_effect: boolean;
  keeps: DestinationStatus['keeps'];
  verified_at: Date | null;
  differences: string | null;
  divergence: string | null;
  estimated: string[];
}

/** A row of `outbox.errors`. */
export interface ErrorRow {
  destination: string;
  event_seq: string;
  error: string;
  failed: boolean;
  times: string;
  first_at: Date;
  last_at: Date;
}

/** A row of `outbox.destinations`. */
export interface DestinationRow {
  name: string;
  paused_at: Date | null;
}

/** A row of `outbox.audit`. */
export interface AuditRow {
  id: string;
  at: Date;
  action: string;
  destination: string | null;
  count: string;
  role: string;
  actor: string | null;
  application: string | null;
  detail: Record<string, unknown>;
}

/** A row of `outbox.audit_events`. */
export interface AuditEventRow {
  audit_id: string;
  action: string;
  destination: string | null;
  event_seq: string;
}

/** A row of `outbox.verifications`. */
export interface VerificationRow {
  destination: string;
  verified_at: Date;
  checked: string;
  missing: string;
  altered: string;
  unexpected: string;
  unverified: string;
}

/** A row of `outbox.scheduled_runs`. */
export interface ScheduledRunRow {
  schedule: string;
  started_at: Date;
  finished_at: Date | null;
  error: string | null;
}

/** A row of `outbox.endpoint_status`. */
export interface EndpointStatusRow {
  destination: string;
  tenant: string;
  id: string;
  origin: string;
  description: string;
  types: string[];
  state: EndpointState;
  disabled_reason: DisabledReason | null;
  disabled_at: Date | null;
  failing_since: Date | null;
  last_error: string | null;
  retry_at: Date | null;
  created_at: Date;
}

/** A row of `outbox.id_map`. */
export interface IdMapRow {
  entity: string;
  id: string;
  legacy_id: string | null;
  owner: 'legacy' | 'moving' | 'new';
  settled: boolean;
}

/** A row of `outbox.migrations`. */
export interface MigrationRow {
  version: number;
}

export interface PublicTables {
  events: EventRow;
  deliveries: DeliveryRow;
  event_deliveries: EventDeliveryRow;
  status: StatusRow;
  errors: ErrorRow;
  destinations: DestinationRow;
  audit: AuditRow;
  audit_events: AuditEventRow;
  verifications: VerificationRow;
  scheduled_runs: ScheduledRunRow;
  endpoint_status: EndpointStatusRow;
  id_map: IdMapRow;
  migrations: MigrationRow;
}

/** The public tables and views by their full names, to add to the interface of a Kysely database. */
export type OutboxTables<Schema extends string = 'outbox'> = {
  [Name in keyof PublicTables as `${Schema}.${Name}`]: PublicTables[Name];
};
