import { z } from 'zod';
import type { Contract } from '#core/events';

export type JsonSchema = Readonly<Record<string, unknown>>;

/** What a snapshot keeps of a contract. */
export interface Described {
  readonly version: number;
  /** The lowest version that its upgrades read. */
  readonly oldest: number;
  /** Draft 7, of the payload as it is stored. */
  readonly schema: JsonSchema;
}

/** By type, in the order of the types. */
export function describeAll(contracts: readonly Contract[]): Map<string, Described> {
  const sorted = contracts.toSorted((a, b) => (a.type < b.type ? -1 : 1));
  return new Map(sorted.map((contract) => [contract.type, describe(contract)]));
}

function describe({ version, upgrade, schema }: Contract): Described {
  const json: Record<string, unknown> = z.toJSONSchema(schema, {
    target: 'draft-7',
    io: 'input',
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }) {
      const { def } = zodSchema._zod;
      if (def.type === 'date') Object.assign(jsonSchema, { type: 'string', format: 'date-time' });
      // A default that is computed would make every snapshot differ from the last.
      if (def.type === 'default' || def.type === 'prefault') delete jsonSchema.default;
    },
  });
  delete json.$schema;
  return {
    version,
    oldest: Math.min(version, ...Object.keys(upgrade).map(Number)),
    schema: JSON.parse(JSON.stringify(json)) as JsonSchema,
  };
}
