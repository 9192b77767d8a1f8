import { isZod, type StandardSchema } from '#core/events';
import { jsonSchemaOf } from '#shaping';
import { byTrial } from './by-trial.js';
import { fieldsOf, fromText } from './from-text.js';

/** Turns the texts in a value into the types that its schema declares. It leaves judging to the schema. */
export function typedFor(schema: StandardSchema, value: unknown): unknown {
  return isZod(schema) ? fromText(schema, value) : byTrial(schema, value);
}

/** The names at the top of what a schema takes, as far as its library tells them. */
export function fieldNames(schema: StandardSchema): string[] {
  if (isZod(schema)) return fieldsOf(schema);
  const json = jsonSchemaOf(schema);
  // valibot has no JSON Schema of its own.
  if (!json) return Object.keys((schema as { entries?: object }).entries ?? {});
  const parts = [json, json.anyOf ?? [], json.oneOf ?? [], json.allOf ?? []].flat();
  return [...new Set(parts.flatMap(({ properties = {} }) => Object.keys(properties)))];
}
