import { z } from 'zod';
import type { StandardSchema } from '#core/events';
import { isPlainObject } from '#core/json';

type JsonSchema = z.core.JSONSchema.JSONSchema;
type Target = 'draft-07' | 'draft-2020-12';

interface Converter {
  input(options: { target: Target; libraryOptions?: object }): JsonSchema;
}

const INSTANT = { type: 'string', format: 'date-time' };

/** By vendor: a date is the text that it is stored as, and what JSON Schema cannot say is left unsaid. */
const LIBRARY_OPTIONS: Readonly<Record<string, object>> = {
  arktype: {
    fallback: { date: () => ({ ...INSTANT }), default: ({ base }: { base: object }) => base },
  },
  valibot: {
    errorMode: 'ignore',
    overrideSchema: ({ valibotSchema }: { valibotSchema: { type: string } }) =>
      valibotSchema.type === 'date' ? { ...INSTANT } : undefined,
  },
};

/** Describes a contract's payload as it is stored. Undefined if the schema's library has no Standard JSON Schema. */
export function jsonSchemaOf(
  schema: StandardSchema,
  target: Target = 'draft-2020-12',
): JsonSchema | undefined {
  if ('_zod' in schema) return ofZod(schema as z.ZodType, target);
  const { vendor, jsonSchema } = schema['~standard'] as { vendor: string; jsonSchema?: Converter };
  const json = jsonSchema?.input({ target, libraryOptions: LIBRARY_OPTIONS[vendor] });
  return json && (withoutDefaults(json) as JsonSchema);
}

// A default that is computed would make every snapshot differ from the last, so both leave defaults out.

function ofZod(schema: z.ZodType, target: Target): JsonSchema {
  return z.toJSONSchema(schema, {
    target: target === 'draft-07' ? 'draft-7' : target,
    io: 'input',
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }) {
      const { def } = zodSchema._zod;
      if (def.type === 'date') Object.assign(jsonSchema, INSTANT);
      if (def.type === 'default' || def.type === 'prefault') delete jsonSchema.default;
    },
  });
}

/** Under these keywords, `default` is the name of a field or a definition. */
const BY_NAME = ['properties', '$defs', 'definitions'];

function withoutDefaults(json: unknown, byName = false): unknown {
  if (Array.isArray(json)) return json.map((item) => withoutDefaults(item));
  if (!isPlainObject(json)) return json;
  return Object.fromEntries(
    Object.entries(json)
      .filter(([name]) => byName || name !== 'default')
      .map(([name, inner]) => [name, withoutDefaults(inner, !byName && BY_NAME.includes(name))]),
  );
}
