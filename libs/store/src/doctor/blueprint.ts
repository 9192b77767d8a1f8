import { sql } from 'kysely';
import type { Sql } from '../builder.js';
import type { Session } from '../session.js';

/** An object of the schema, as `db/migrator/blueprint.sql` describes it. */
export interface Part {
  readonly kind: string;
  readonly name: string;
  readonly parent?: string | null;
  readonly definition: string;
  readonly sql?: readonly string[] | null;
  /** The major version of the PostgreSQL that described it. */
  readonly server: number;
}

export type Shape = Readonly<Record<string, Part>>;

/** What the migrations made, and what is there now. */
export function readShapes(on: Session): Promise<{ made: Shape; found: Shape }> {
  return on.one(
    sql`select objects::json as made, @schema@.shape()::json as found from @schema@.blueprint`,
  );
}

/** The oids of the outbox's tables and views. The schema may hold others. */
export const OWN_RELATIONS: Sql = sql`array(
  select to_regclass(part ->> 'name')::oid from @schema@.blueprint, jsonb_each(objects) o (name, part)
  where part ->> 'kind' in ('table', 'view'))`;
