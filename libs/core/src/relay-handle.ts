import type { DatabaseUrl } from './config/database-url.js';

/** A running relay has a handle for each of its outboxes under this key. In Nest it is the token of a function that gives the relay. */
export const RELAY_HANDLE: unique symbol = Symbol.for('ferrybox.relay');

/** The little that `ferrybox/testing` needs of a relay. */
export interface RelayHandle {
  /** Its name, if it is one of `outboxes`. */
  readonly outbox: string | undefined;
  readonly url: DatabaseUrl;
  readonly schema: string;
  /** `served` is false for one whose handlers are not in this process. */
  readonly destinations: readonly { name: string; served: boolean; continues: boolean }[];
  /** Why it is not delivering yet, if it is not. */
  readonly notStarted: () => string | undefined;
  /** Has it look for work now. */
  readonly wake: () => void;
}
