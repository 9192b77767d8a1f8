import { z } from 'zod';
import { quote } from '#core';
import { Outage, Refusal, type StoredEvent } from '#core/sink';

/** A column of an event, or a path into its payload or metadata. */
export const EVENT_PATH =
  /^(seq|id|type|schema_version|key|key_version|origin|occurred_at|recorded_at|(payload|metadata)(\.[^.\0]+)*)$/;

const source = z
  .string()
  .regex(
    EVENT_PATH,
    'must be a column of the event, such as "key", or a path such as "payload.address.city"',
  );

interface Mapping {
  readonly mode: string;
  readonly columns?: Readonly<Record<string, string>> | undefined;
  readonly optional?: readonly string[] | undefined;
}

interface Mapped {
  readonly name: string;
  readonly source: string;
}

/** For a mirror into a table that exists: where each of its columns comes from. */
export function columnsOption(
  name: z.ZodString,
): z.ZodOptional<z.ZodRecord<z.ZodString, z.ZodString>> {
  return z.record(name, source).optional();
}

/** The columns that go back to their default when an event lacks their path. */
export const optionalOption = z.array(z.string()).readonly().optional();

export function checkColumns({ value, issues }: z.core.ParsePayload<Mapping>): void {
  if (value.columns && value.mode !== 'mirror') {
    const message = 'is for mirrors only. Set mode to "mirror", or remove it';
    issues.push({ code: 'custom', input: value.columns, path: ['columns'], message });
  }
  for (const [place, name] of (value.optional ?? []).entries()) {
    if (Object.hasOwn(value.columns ?? {}, name)) continue;
    const message = "must be one of the destination's columns";
    issues.push({ code: 'custom', input: name, path: ['optional', place], message });
  }
}

/** The paths that some event should have. One that none has is likely a typo. */
export function requiredPaths(
  columns: Readonly<Record<string, string>>,
  optional: readonly string[] = [],
): string[] {
  const required = Object.entries(columns).filter(([name]) => !optional.includes(name));
  return [...new Set(required.map(([, path]) => path).filter((path) => path.includes('.')))];
}

/** The field of an event that each column of a log holds. */
export const EVENT_FIELDS: Readonly<
  Record<string, Exclude<keyof StoredEvent, 'trace' | 'leftOut'>>
> = {
  seq: 'seq',
  id: 'id',
  type: 'type',
  schema_version: 'schemaVersion',
  key: 'key',
  key_version: 'keyVersion',
  payload: 'payloadJson',
  metadata: 'metadataJson',
  tombstone: 'tombstone',
  origin: 'origin',
  occurred_at: 'occurredAt',
  recorded_at: 'recordedAt',
};

/** The table beside a mirror, where its keys' versions are. */
export const versionsTable = (mirror: string): string => `${mirror}_versions`;

export function needsTable(table: string): Outage {
  return new Outage(
    `A mirror with columns writes to a table that you create. Create ${quote(table)} with a primary key.`,
  );
}

export function needsKeyColumn(table: string, column: string): Outage {
  return new Outage(
    `The primary key of ${quote(table)} includes ${quote(column)}. Add that to the destination's columns.`,
  );
}

export function wouldWipe({ name, source }: Mapped): Refusal {
  return new Refusal(
    `This event has no ${quote(source)}, and its row has a value in the column ${quote(name)}. Correct the path, or list the column under "optional" to let such an event clear it. Then re-drive the event.`,
  );
}

export function lacksRequired({ name, source }: Mapped): Refusal {
  return new Refusal(
    `This event has no ${quote(source)}, and the column ${quote(name)} needs a value. Correct the path, or give the column a default unless it is in the primary key. Then re-drive the event.`,
  );
}
