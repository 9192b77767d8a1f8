import { z } from 'zod';
import type { Logger } from '#core';
import { invalidConfig, parseOptions } from '#core/config';
import type { Contract } from '#core/events';
import { type Db, dbOption, schemaOption, type TrxOf } from './database.js';
import type { EntityContext } from './entity/context.js';
import { checkDefinition, type EntityDefinition } from './entity/definition.js';
import { Entity } from './entity/entity.js';
import { IdMap } from './ids/id-map.js';
import { Records } from './ids/records.js';
import { openLegacy } from './legacy/open.js';

/** The options of `new Migration()`. */
export interface MigrationOptions<D extends Db> {
  /** The new service's database, in any supported data layer. */
  readonly db: D;
  /** Of its outbox. Default `outbox`. */
  readonly schema?: string;
  /** Is told of what fails without failing a request, such as a handover. Default: the console. */
  readonly logger?: Pick<Logger, 'warn'>;
}

const migrationOptions = z.strictObject({
  db: dbOption,
  schema: schemaOption,
  logger: z
    .custom<Pick<Logger, 'warn'>>((logger) => 'warn' in Object(logger), 'must have the method warn')
    .default({
      warn: (fields, message) => console.warn(`ferrybox: ${message}`, JSON.stringify(fields)),
    }),
});

/** Moves records from a monolith into this service. */
export class Migration<D extends Db = Db> {
  readonly ids: IdMap;
  readonly #options: z.output<typeof migrationOptions>;
  readonly #entities = new Map<string, EntityContext>();

  constructor(options: MigrationOptions<D>) {
    this.#options = parseOptions(migrationOptions, options, []);
    this.ids = new IdMap(options.db, this.#recordsOf);
  }

  /** Declares one kind of record. Nothing connects until it is used. */
  entity<C extends Contract, Column extends string = never>(
    definition: EntityDefinition<TrxOf<D>, C, Column>,
  ): Entity<TrxOf<D>> {
    checkDefinition(definition);
    const { name, newId, keyPrefix = `${name}/` } = definition;
    if (this.#entities.has(name))
      throw invalidConfig(`there are two entities named "${name}". Declare each once`);
    const context: EntityContext = {
      ...this.#options,
      definition,
      keyPrefix,
      legacy: openLegacy(definition.legacy, Object.keys(definition.references ?? {})),
      records: new Records(this.#options.schema, name, newId),
      recordsOf: this.#recordsOf,
    };
    this.#entities.set(name, context);
    return new Entity(context);
  }

  /** Ends the connections to the monolith. `db` stays open. */
  async close(): Promise<void> {
    await Promise.all([...this.#entities.values()].map(({ legacy }) => legacy.close()));
  }

  readonly #recordsOf = (entity: string): Records =>
    this.#entities.get(entity)?.records ?? new Records(this.#options.schema, entity);
}
