import { FerryboxError, quote } from '#core';
import type { Contract } from '#core/events';
import { jsonSchemaOf } from '#shaping';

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

function describe({ type, version, upgrade, schema }: Contract): Described {
  const json = jsonSchemaOf(schema, 'draft-07');
  if (!json) {
    const { vendor } = schema['~standard'];
    const remedy =
      vendor === 'valibot'
        ? 'Wrap it in toStandardJsonSchema() of @valibot/to-json-schema'
        : 'Use zod 4, or a library that implements Standard JSON Schema';
    throw new FerryboxError(
      'invalid_contract',
      `The ${quote(vendor)} schema of ${quote(type)} cannot be written as JSON Schema, which snapshots and the catalogue need. ${remedy}.`,
    );
  }
  delete json.$schema;
  return {
    version,
    oldest: Math.min(version, ...Object.keys(upgrade).map(Number)),
    schema: JSON.parse(JSON.stringify(json)) as JsonSchema,
  };
}
