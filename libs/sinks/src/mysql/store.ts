import type { Key, Mapping, Row, Session, Table } from '#clients/mysql';
import type { Difference, RowPage, StoredEvent } from '#core/sink';
import { Versions } from './versions.js';

/** One way to keep events in a table. */
export interface Store {
  readonly mapping: Mapping;
  /** For a mirror. */
  readonly versions?: Versions;
  create(session: Session): Promise<void>;
  /** Runs inside a transaction. It notes the events' versions, and says what is left to do to the table. */
  plan(session: Session, events: readonly StoredEvent[], outboxId: string): Promise<Plan>;
  /** The calls of a `StoreReader`, each inside a transaction with one snapshot. The table may be missing. */
  compare(
    session: Session,
    table: Table | undefined,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<Difference[]>;
  list(table: Table, after: string | null): Promise<RowPage>;
}

/** What a batch does to a table. */
export interface Plan {
  readonly table: Table;
  /** The identities of the rows to remove. */
  readonly gone: readonly Key[];
  readonly rows: readonly Row[];
}
