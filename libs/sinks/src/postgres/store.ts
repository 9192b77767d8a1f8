import type { Database, Query } from '#clients/postgres';
import type { StoredEvent, WriteContext } from '#core/sink';
import type { MarkTable } from './marks.js';

/** One way to keep events in a table. */
export interface Store {
  readonly marks: MarkTable;
  /** Takes over what the outbox `parentId` wrote. */
  inherit?(query: Query, parentId: string, outboxId: string): Promise<void>;
  create(query: Query): Promise<void>;
  write(db: Database, events: readonly StoredEvent[], context: WriteContext): Promise<void>;
}
