import { z } from 'zod';
import { POSTGRES_URL, setting } from '#core/config/setting.js';
import { postgresOptions } from '../postgres/options.js';

const TABLES = 'must list the tables of the read model, which a rebuild empties';

export const projectionOptions = z.strictObject({
  /** The database of the read model. Default: the source. */
  url: setting(POSTGRES_URL).optional(),
  /** The tables of the read model, as `name` or `schema.name`. Nothing else may write to them. */
  tables: z.array(postgresOptions.shape.table, TABLES).min(1, TABLES).readonly(),
  /** SQL that is run when one of the tables is missing. */
  create: z.string().min(1).optional(),
});

export type ProjectionOptions = z.input<typeof projectionOptions>;
