import { sql } from 'kysely';
import { db, listOf } from '../builder.js';
import type { Session } from '../session.js';
import type { Subscription } from './changes.js';

/** A row of `destinations`. */
export interface Registered extends Subscription {
  readonly name: string;
  /** It is being removed, or renamed to its `successor`. */
  readonly leaving: boolean;
  readonly successor: string | null;
  /** Oldest first. */
  readonly formerNames: readonly string[];
  readonly droppedTypes: readonly string[];
  /** Each `where` that it has had, with `{}` for none. */
  readonly droppedChoices: readonly string[];
}

const REGISTERED = db
  .selectFrom('destinations')
  .select([
    'name',
    'start_from as from',
    'side_effect as sideEffect',
    'imports',
    'keeps',
    'leaving',
    'successor',
  ])
  .select([
    listOf('types').as('types'),
    sql<string | null>`array_to_string(tenant, '.')`.as('tenant'),
    listOf('former_names').as('formerNames'),
    listOf('dropped_types').as('droppedTypes'),
    sql<string | null>`chooses::text`.as('where'),
    sql<string[]>`to_json(dropped_choices::text[])`.as('droppedChoices'),
  ]);

export function readDestinations(on: Session): Promise<Registered[]> {
  return on.rows(REGISTERED.orderBy('name'));
}

/** The one that has this name, or else had it. */
export function findDestination(on: Session, name: string): Promise<Registered | undefined> {
  return on.first(
    REGISTERED.where(sql<boolean>`name = ${name} or ${name} = any (former_names)`).orderBy(
      sql`name = ${name}`,
      'desc',
    ),
  );
}

/** The first name of each destination, by its name today. */
export async function firstNames(on: Session): Promise<Map<string, string>> {
  const all = await readDestinations(on);
  return new Map(all.map(({ name, formerNames }) => [name, formerNames[0] ?? name]));
}
