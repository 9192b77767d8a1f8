import pg from 'pg';
import { jsonIn, OWED_STATES } from './filter.js';
import type { Filter } from './reports.js';

/** SQL about the columns of `event_deliveries`. Each `?` stands for one of its values. */
export interface Condition {
  readonly sql: string;
  readonly values?: readonly string[];
  /** It needs a delivery. The others also hold of an event that has none. */
  readonly ofDelivery?: boolean;
  /** The index that finds its rows, if there is one. */
  readonly index?: 'events' | 'owed';
  /** Stands for `sql` where the index is used, if the planner needs it in other words. */
  readonly lookup?: string;
}

export const OWED: Condition = { sql: 'not processed', ofDelivery: true, index: 'owed' };

const toLike = (pattern: string): string => pattern.replace(/[%_\\]/g, '\\$&').replaceAll('*', '%');

export function conditionsOf(filter: Filter, schema: string): Condition[] {
  const { type, state, cause } = filter;
  const given = (value: string | undefined, condition: Condition): Condition[] =>
    value === undefined ? [] : [{ ...condition, values: [value] }];
  const owed = cause !== undefined || ['owed', ...OWED_STATES].includes(state ?? '');
  return [
    ...given(filter.destination, { sql: 'destination = ?', ofDelivery: true }),
    ...given(filter.key, { sql: 'key = ?', index: 'events' }),
    ...given(filter.keyPrefix, { sql: 'starts_with(key, ?)', index: 'events' }),
    ...given(filter.seq, { sql: 'event_seq = ?', index: 'events' }),
    ...given(filter.id, { sql: 'event_id = ?', index: 'events' }),
    ...(type?.includes('*')
      ? given(toLike(type), { sql: 'type like ?' })
      : given(type, { sql: 'type = ?' })),
    ...(owed ? [OWED] : []),
    ...given(state === 'owed' ? undefined : state, { sql: 'state = ?', ofDelivery: true }),
    ...given(cause, { sql: `${schema}.cause_of(last_error) = ?`, ofDelivery: true }),
    ...given(filter.since, { sql: 'occurred_at >= ?' }),
    ...given(filter.until, { sql: 'occurred_at < ?' }),
    ...given(filter.deliveredSince, { sql: 'delivered_at >= ?', ofDelivery: true }),
    ...given(filter.deliveredUntil, { sql: 'delivered_at < ?', ofDelivery: true }),
    ...given(filter.payload, { sql: 'payload @> ?' }),
    ...(filter.search === undefined ? [] : [searching(filter.search)]),
    ...given(filter.audit, {
      sql: `event_seq <@ (select range_agg(seqs) from ${schema}.audit a join ${schema}.audit_seqs s using (operation, action, destination) where a.id = ?)`,
      lookup: `event_seq = any (array(select event_seq from ${schema}.audit_events where audit_id = ?))`,
      index: 'events',
    }),
    ...given(filter.audit, {
      sql: `destination = (select destination from ${schema}.audit where id = ?)`,
      ofDelivery: true,
    }),
  ];
}

function searching(search: string): Condition {
  const json = jsonIn(search);
  if (json !== undefined) {
    return {
      sql: `exists (select from jsonb_path_query(jsonb_build_array(payload, metadata), 'strict $.**{1 to last}') part where part @> ?)`,
      values: [json],
    };
  }
  // A payload is searched as JSON text, where quotes and backslashes are escaped.
  const escaped = JSON.stringify(search).slice(1, -1);
  return {
    sql:
      `(strpos(lower(key collate "default"), lower(?)) > 0 or lower(?) in (event_seq::text, event_id::text)` +
      ` or strpos(lower(payload::text || E'\\n' || metadata::text), lower(?)) > 0)`,
    values: [search, search, escaped],
  };
}

function join(conditions: readonly Condition[], write: (value: string) => string): string {
  const parts = conditions.map(({ sql, values = [] }) => {
    let index = 0;
    return sql.replaceAll('?', () => write(values[index++] ?? ''));
  });
  return parts.join(' and ');
}

export interface Clause {
  readonly sql: string;
  readonly values: unknown[];
}

/** `from ... where ...` over the deliveries that match. Its values follow those of `before`. */
export function fromDeliveries(
  schema: string,
  conditions: readonly Condition[],
  before: readonly unknown[] = [],
): Clause {
  return from(`${schema}.event_deliveries`, conditions, before);
}

/** The same for events, by their `event_seq`. One comes once for each of its deliveries that matches. */
export function fromEvents(
  schema: string,
  conditions: readonly Condition[],
  before: readonly unknown[] = [],
): Clause {
  return conditions.some(({ ofDelivery }) => ofDelivery)
    ? fromDeliveries(schema, conditions, before)
    : from(
        `(select *, seq as event_seq, id as event_id from ${schema}.events)`,
        conditions,
        before,
      );
}

function from(
  relation: string,
  conditions: readonly Condition[],
  before: readonly unknown[],
): Clause {
  const values = [...before];
  const where = join(conditions, (value) => `$${values.push(value)}`);
  return { sql: `from ${relation} matched where ${where || 'true'}`, values };
}

// Characters that a terminal or page would obey or hide.
const UNSEEN = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** A literal that means the same after it has been printed and copied. */
export function literal(value: string): string {
  if (value.search(UNSEEN) < 0) return pg.escapeLiteral(value).trim();
  const escaped = value
    .replace(/['\\]/g, '$&$&')
    .replace(UNSEEN, (char) => `\\U${(char.codePointAt(0) ?? 0).toString(16).padStart(8, '0')}`);
  return `E'${escaped}'`;
}

/** ` where ...` with the values in place, for a person to read. It is never run. */
export function showWhere(conditions: readonly Condition[]): string {
  return conditions.length === 0 ? '' : `\nwhere ${join(conditions, literal)}`;
}

export const showSchema = (schema: string): string => (schema === '"outbox"' ? 'outbox' : schema);
