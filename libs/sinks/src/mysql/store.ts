import type { Key, Row, Session, Table } from '#clients/mysql';
import type { Difference, RowPage, StoredEvent } from '#core/sink';

/** One way to keep events in a table. */
export interface Store {
  create(session: Session): Promise<void>;
  /** For a `plan` that threw `LacksEpochs`. */
  addEpochs?(session: Session): Promise<void>;
  /** Runs inside a transaction. It notes the events' versions, and says what is left to do to the table. */
  plan(session: Session, events: readonly StoredEvent[], outboxId: string): Promise<Plan>;
}

/** What a batch does to a table. */
export interface Plan {
  readonly table: Table;
  /** The identities of the rows to remove. */
  readonly gone: readonly Key[];
  readonly rows: readonly Row[];
}

/** The calls of a `StoreReader`, each inside a transaction with one snapshot. */
export interface Reading {
  compare(
    session: Session,
    events: readonly StoredEvent[],
    outboxId: string,
  ): Promise<Difference[]>;
  list(session: Session, after: string | null): Promise<RowPage>;
}
