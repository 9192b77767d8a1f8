import type { StoredEvent } from './sink.js';

/** The values of an endpoint that are stored encrypted. */
export interface Sealed {
  readonly id: string;
  readonly tenant: string;
  readonly url: string;
  readonly headers: string;
  readonly secret: string;
  /** Each signs too, for this much longer. */
  readonly formerSecrets: readonly { readonly secret: string; readonly leftMs: number }[];
}

/** A customer's endpoint, as it is stored. */
export interface SealedEndpoint extends Sealed {
  readonly revision: string;
  readonly lane: number;
  readonly concurrency: number | null;
  readonly rateLimit: { readonly events: number; readonly perMs: number } | null;
  readonly failing: boolean;
}

/** What came of one call. Its tenant may read all of it. */
export interface CallResult {
  /** An outage is about the whole endpoint, and a retry may be about one event. */
  readonly verdict: 'confirm' | 'retry' | 'outage' | 'gone';
  readonly status: number | null;
  readonly durationMs: number;
  /** It quotes nothing of the answer. */
  readonly error: string | null;
  readonly answer: string | null;
  /** By `Retry-After`, or 0. */
  readonly askedMs: number;
}

/** The connections to one endpoint. */
export interface EndpointLine {
  /** Rejects only if `signal` is aborted. */
  call(event: StoredEvent, outboxId: string, signal?: AbortSignal): Promise<CallResult>;
  close(): void;
}

/** Calls the endpoints of one destination. */
export interface EndpointCaller {
  readonly disableAfterMs: number;
  /** Throws if it has no key for that endpoint. */
  open(endpoint: SealedEndpoint, timeoutMs: number): EndpointLine;
}
