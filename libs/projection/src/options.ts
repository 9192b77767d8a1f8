import { z } from 'zod';
import { tableName } from '#clients';
import { quote } from '#core';
import {
  bareUrl,
  type Destination,
  invalidDestination,
  type OptionsOf,
  POSTGRES_URL,
  setting,
} from '#core/config';
import { DATA_LAYER_RULE, type DataLayer, isDataLayer } from '#core/writer';

const TABLES = 'must list the tables of the read model, which a rebuild empties';

const fields = {
  /** The database of the read model. Default: the source. */
  url: setting(POSTGRES_URL).optional(),
  /** In place of `url`: that database in the application's data layer, whose transaction handlers get as `trx`. */
  db: z.custom<DataLayer>(isDataLayer, DATA_LAYER_RULE).optional(),
  /** The tables of the read model, as `name` or `schema.name`. Nothing else may write to them. */
  tables: z.array(tableName, TABLES).min(1, TABLES).readonly(),
  /** SQL that is run when one of the tables is missing. */
  create: z.string().min(1).optional(),
  /** False makes `append` do nothing. `"history"` also appends for events from before it was added. */
  followUps: z
    .union([z.boolean(), z.literal('history')], 'must be true, false or "history"')
    .default(true),
};

export const projectionOptions = z.strictObject(fields);

export type ProjectionOptions = OptionsOf<typeof fields>;

/** Rebuilding one of them would empty the other's rows. Call it once each one's options are checked. */
export function refuseSharedTables(destinations: readonly Destination[]): void {
  const owners = new Map<string, string>();
  for (const { name, sinkOptions } of destinations.filter(({ sink }) => sink === 'projection')) {
    const { url, tables } = sinkOptions as ProjectionOptions;
    for (const table of tables) {
      const place = JSON.stringify([bareUrl(url), table]);
      const owner = owners.get(place) ?? name;
      if (owner !== name) {
        throw invalidDestination(
          name,
          `shares the table ${quote(table)} with "${owner}". Give each projection tables of its own`,
        );
      }
      owners.set(place, name);
    }
  }
}
