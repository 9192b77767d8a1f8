import type { DisabledReason, EndpointState } from '#store/reports';

/** How many events an endpoint may get in a period. */
export interface RateLimit {
  readonly events: number;
  /** Default 1,000, and at most 60,000. */
  readonly perMs?: number;
}

/** Names one endpoint. With any other tenant, that id does not exist. */
export interface EndpointRef {
  readonly tenant: string;
  readonly id: string;
}

/** The fields that `Endpoints.update()` can change. */
export interface EndpointChanges {
  readonly url?: string;
  /** The types that it gets, out of the destination's. `*` stands for any text. Default: all. */
  readonly types?: readonly string[];
  /** Sent with every call. They replace all earlier ones, and their values are never shown again. */
  readonly headers?: Readonly<Record<string, string>>;
  readonly description?: string;
  /** Calls at once, up to the destination's `concurrency`. Null stands for that. */
  readonly concurrency?: number | null;
  /** The destination's `rateLimit` holds too. */
  readonly rateLimit?: RateLimit | null;
}

/** The argument of `Endpoints.create()`. */
export interface NewEndpoint extends EndpointChanges {
  readonly tenant: string;
  readonly url: string;
  /** For an endpoint that is moved from another system. Default: a new one. */
  readonly secret?: string;
}

/** A customer's webhook endpoint, as its tenant sees it. */
export interface Endpoint extends EndpointRef {
  readonly url: string;
  readonly types: readonly string[];
  readonly headerNames: readonly string[];
  readonly description: string;
  readonly concurrency: number | null;
  readonly rateLimit: Required<RateLimit> | null;
  readonly state: EndpointState;
  readonly disabledReason: DisabledReason | null;
  readonly disabledAt: string | null;
  readonly failingSince: string | null;
  readonly lastError: string | null;
  readonly createdAt: string;
}

/** An endpoint with its signing secret, which is shown only this once. */
export interface EndpointWithSecret extends Endpoint {
  /** It is not shown again. */
  readonly secret: string;
}

export const DELIVERY_STATES = ['pending', 'retrying', 'failed', 'delivered', 'missed'] as const;

/** One event for one endpoint. */
export interface EndpointDelivery {
  readonly eventId: string;
  readonly type: string;
  readonly occurredAt: string;
  /** `missed` means that the endpoint was disabled. */
  readonly state: (typeof DELIVERY_STATES)[number];
  readonly attempts: number;
  readonly deliveredAt: string | null;
  readonly retryAt: string | null;
}

/** One call to an endpoint, with its result. */
export interface EndpointAttempt {
  readonly at: string;
  readonly eventId: string;
  readonly type: string;
  readonly ok: boolean;
  /** Null if there was no answer. */
  readonly status: number | null;
  readonly durationMs: number;
  readonly error: string | null;
  /** The first 1,000 characters of the answer's body. */
  readonly answer: string | null;
}

/** A page of results, newest first. */
export interface ItemPage<Item> {
  readonly items: Item[];
  readonly next: string | null;
}

/**
 * What `Endpoints.retry()` sends again: one event in any state, or the events of a period that had
 * errors or were missed.
 */
export type EndpointRetry =
  | { readonly eventId: string }
  | {
      readonly since: string | Date;
      readonly until?: string | Date;
      /** Also sends again what was delivered. */
      readonly delivered?: boolean;
    };
