import { sql } from 'kysely';
import { codeOf } from '#core';
import type { Transaction } from '#core/writer';
import { LOCK_TIMEOUT } from '../operating/chunks.js';
import { type OutboxStore, sessionIn } from '../session.js';

export type EndpointAction =
  | 'create'
  | 'list'
  | 'get'
  | 'update'
  | 'rotate'
  | 'disable'
  | 'enable'
  | 'remove'
  | 'deliveries'
  | 'attempts'
  | 'retry'
  | 'open'
  | 'tested';

export interface EndpointRequest {
  readonly action: EndpointAction;
  readonly destination: string;
  readonly tenant: string;
  readonly details: object;
}

export type EndpointAnswer<Result> =
  | { readonly result: Result }
  | { readonly problem: 'unregistered' | 'unknown' | 'full' | 'disabled' | 'overlapping' };

/** The columns that a tenant's request sets. */
export interface EndpointColumns {
  id?: string;
  url?: string;
  origin?: string;
  headers?: string;
  header_names?: readonly string[];
  secret?: string;
  types?: readonly string[];
  description?: string;
  concurrency?: number | null;
  rate_limit?: object | null;
}

// Each is one statement, and may be about days of events.
const LONG: readonly EndpointAction[] = ['enable', 'retry', 'remove'];
const PATIENT = { timeoutMs: 300_000 };
const TRIES = 25;

export async function manageEndpoints<Result>(
  outbox: OutboxStore,
  { action, destination, tenant, details }: EndpointRequest,
  trx?: Transaction,
): Promise<EndpointAnswer<Result>> {
  const statement = sql<{ answer: string }>`select @schema@.manage_endpoints(
    ${action}::text, ${destination}::text, ${tenant}::text, ${JSON.stringify(details)}::text::jsonb) as answer`;
  for (let tries = 1; ; tries++) {
    try {
      const { answer } = await (trx === undefined ? outbox : sessionIn(trx, outbox.schema)).one(
        statement,
        LONG.includes(action) ? PATIENT : {},
      );
      return JSON.parse(answer) as EndpointAnswer<Result>;
    } catch (error) {
      // An operator's update has some of its deliveries locked.
      if (trx || codeOf(error) !== LOCK_TIMEOUT || tries === TRIES) throw error;
    }
  }
}
