import { sql } from 'kysely';
import { codeOf } from '#core';
import { NOTHING, type Sql } from '../builder.js';
import type { Filter } from '../reports.js';
import type { Session } from '../session.js';

/** Something about the columns of `event_deliveries`. */
export interface Condition {
  readonly sql: Sql;
  /** It needs a delivery. The others also hold of an event that has none. */
  readonly ofDelivery?: boolean;
  /** The index that finds its rows, if there is one. */
  readonly index?: 'events' | 'owed';
  /** Stands for `sql` where the index is used, if the planner needs it in other words. */
  readonly lookup?: Sql;
}

export const OWED_STATES = ['failed', 'held', 'retrying', 'scheduled', 'pending'] as const;

export const OWED: Condition = { sql: sql`not processed`, ofDelivery: true, index: 'owed' };

const ofEvent = (test: Sql): Condition => ({ sql: test });
const indexed = (test: Sql): Condition => ({ sql: test, index: 'events' });
const ofDelivery = (test: Sql): Condition => ({ sql: test, ofDelivery: true });

const toLike = (pattern: string): string => pattern.replace(/[%_\\]/g, '\\$&').replaceAll('*', '%');

const CONDITIONS: Record<keyof Filter, (value: string) => Condition | Condition[]> = {
  destination: (name) =>
    ofDelivery(
      name.endsWith('/*')
        ? sql`destination between ${name.slice(0, -1)} and ${`${name.slice(0, -1)}~`}`
        : sql`destination = ${name}`,
    ),
  key: (key) => indexed(sql`key = ${key}`),
  keyPrefix: (prefix) => indexed(sql`starts_with(key, ${prefix})`),
  seq: (seq) => indexed(sql`event_seq = ${seq}`),
  id: (id) => indexed(sql`event_id = ${id}`),
  type: (type) =>
    ofEvent(type.includes('*') ? sql`type like ${toLike(type)}` : sql`type = ${type}`),
  state(state) {
    if (state === 'owed') return OWED;
    const own = ofDelivery(sql`state = ${state}`);
    return OWED_STATES.some((one) => one === state) ? [OWED, own] : own;
  },
  cause: (cause) => [OWED, ofDelivery(sql`@schema@.cause_of(last_error) = ${cause}`)],
  since: (time) => ofEvent(sql`occurred_at >= ${time}`),
  until: (time) => ofEvent(sql`occurred_at < ${time}`),
  deliveredSince: (time) => ofDelivery(sql`delivered_at >= ${time}`),
  deliveredUntil: (time) => ofDelivery(sql`delivered_at < ${time}`),
  payload: (json) => ofEvent(sql`payload @> ${json}`),
  metadata: (json) => ofEvent(sql`metadata @> ${json}`),
  search: (text) => ofEvent(searching(text)),
  audit: (id) => [
    {
      sql: sql`event_seq <@ (select range_agg(seqs) from @schema@.audit a join @schema@.audit_seqs s using (operation, action, destination) where a.id = ${id})`,
      lookup: sql`event_seq = any (array(select event_seq from @schema@.audit_events where audit_id = ${id}))`,
      index: 'events',
    },
    ofDelivery(
      sql`@schema@.owner_of(destination) = (select destination from @schema@.audit where id = ${id})`,
    ),
  ],
};

export function conditionsOf(filter: Filter): Condition[] {
  const all = Object.entries(CONDITIONS).flatMap(([field, toConditions]) => {
    const value = filter[field as keyof Filter];
    return value === undefined ? [] : toConditions(value);
  });
  return [...new Set(all)];
}

export const needsDelivery = (filter: Filter): boolean =>
  conditionsOf(filter).some((one) => one.ofDelivery);

/** The object or array that a search is for, if it is for one. An object may lack its braces. */
export function jsonIn(search: string): string | undefined {
  const json = /^"[^]*"\s*:/.test(search) ? `{${search.replace(/,$/, '')}}` : search;
  try {
    JSON.parse(json);
    return /^[{[]/.test(json) ? json : undefined;
  } catch {
    return undefined;
  }
}

function searching(search: string): Sql {
  const json = jsonIn(search);
  if (json !== undefined)
    return sql`exists (select from jsonb_path_query(jsonb_build_array(payload, metadata), 'strict $.**{1 to last}') part where part @> ${json})`;
  // A payload is searched as JSON text, where quotes and backslashes are escaped.
  const escaped = JSON.stringify(search).slice(1, -1);
  return sql`(strpos(lower(key collate "default"), lower(${search})) > 0 or lower(${search}) in (event_seq::text, event_id::text) or strpos(lower(payload::text || E'\\n' || metadata::text), lower(${escaped})) > 0)`;
}

/** Whether the server reads a value as that type. Its ranges are narrower than JavaScript's. */
export async function isReadableAs(
  on: Session,
  type: 'timestamptz' | 'jsonb',
  value: string,
): Promise<boolean> {
  return on.finds(sql`select ${value}::${sql.raw(type)} is null`).catch((error: unknown) => {
    if (/^(22|54)/.test(codeOf(error))) return false;
    throw error;
  });
}

export function whereOf(conditions: readonly Condition[]): Sql {
  if (conditions.length === 0) return NOTHING;
  const tests = conditions.map((one) => one.sql);
  return sql`\nwhere ${sql.join(tests, sql` and `)}`;
}

/** `from ... where ...` over the deliveries that match. */
export function fromDeliveries(conditions: readonly Condition[]): Sql {
  return sql`from @schema@.event_deliveries matched ${whereOf(conditions)}`;
}

/** The same for events, by their `event_seq`. One comes once for each of its deliveries that matches. */
export function fromEvents(conditions: readonly Condition[]): Sql {
  if (conditions.some((one) => one.ofDelivery)) return fromDeliveries(conditions);
  return sql`from (select *, seq as event_seq, id as event_id from @schema@.events) matched ${whereOf(conditions)}`;
}

/** For the audit, which outlives an erasure. */
export function withoutContent(filter: Filter): Filter {
  const hidden = (['payload', 'metadata', 'search', 'cause'] as const).filter((one) => filter[one]);
  return { ...filter, ...Object.fromEntries(hidden.map((name) => [name, '...'])) };
}

export const STATES = [
  'owed',
  ...OWED_STATES,
  'delivered',
  'filtered',
  'skipped',
  'cancelled',
] as const;
