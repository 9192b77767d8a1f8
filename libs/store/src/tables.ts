// The columns that the query builder is used on, as `Database` gives them: all but numbers and booleans are text.
import type { ColumnType, Generated } from 'kysely';
import type { Keeps } from '#core/sink';
import type { PublicTables } from './public-tables.js';

/** Select it with `listOf`. */
type Texts = ColumnType<string, readonly string[], readonly string[]>;
type Count = ColumnType<string, number, number>;

type AsText<Row> = {
  [Name in keyof Row]: Row[Name] extends string[]
    ? Texts
    : Row[Name] extends string | number | boolean | null
      ? Row[Name]
      : string | Extract<Row[Name], null>;
};
type Public = { [Name in keyof PublicTables]: AsText<PublicTables[Name]> };

export interface Tables extends Pick<Public, 'events' | 'status'> {
  destinations: Public['destinations'] & {
    types: Texts;
    start_from: string;
    side_effect: boolean;
    imports: boolean;
    keeps: Keeps | null;
    chooses: string | null;
    tenant: ColumnType<string | null, readonly string[] | null, readonly string[] | null>;
    revision: Generated<number>;
    leaving: Generated<boolean>;
    successor: string | null;
    former_names: ColumnType<string, never, never>;
    dropped_types: ColumnType<string, never, readonly string[]>;
  };
  backfills: { id: string; destination: string; last_seq: string | null; resets: string | null };
  capture_status: { name: string; catching_up: boolean; problem: string | null };
  id_map: Public['id_map'] & { imported: boolean; born: boolean; epoch: number };
  identity: { id: string; lift: string; parent: string | null };
  relays: { id: string };
  scheduled_runs: Omit<Public['scheduled_runs'], 'started_at'> & {
    run: string;
    started_at: Generated<string>;
    renewed_at: Generated<string>;
    held_until: string;
  };
  stores: {
    destination: string;
    store: string | null;
    build: string;
    batches: string;
    refill: string;
    reset_seq: string | null;
    last_seq: string | null;
    last_error: string | null;
    losses: number;
    made: string | null;
  };
  verifications: Record<'checked' | 'missing' | 'altered' | 'unexpected' | 'unverified', Count> & {
    destination: string;
    verified_at: Generated<string>;
  };
}
