import type { z } from 'zod';
import { FerryboxError } from '../errors.js';
import type { Path } from '../path.js';

/** A schema of zod, valibot, ArkType or any other library that follows https://standardschema.dev. */
export interface StandardSchema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly version: 1;
    readonly vendor: string;
    readonly validate: (value: unknown) => unknown;
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

/** The payload that `create()` takes, for a schema of any library: `InputOf<typeof OrderPlaced.schema>`. */
export type InputOf<S extends StandardSchema> = NonNullable<S['~standard']['types']>['input'];

/** The payload that a handler gets, for a schema of any library: `OutputOf<typeof OrderPlaced.schema>`. */
export type OutputOf<S extends StandardSchema> = NonNullable<S['~standard']['types']>['output'];

export interface Issue {
  readonly path: Path;
  readonly message: string;
}

type Verdict = { value: unknown; issues?: undefined } | { issues: Issue[] };

interface Answer {
  readonly value?: unknown;
  readonly issues?: readonly {
    readonly message: string;
    readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[];
  }[];
}

export function isStandardSchema(schema: unknown): schema is StandardSchema {
  const standard = (Object(schema) as Partial<StandardSchema>)['~standard'];
  return standard?.version === 1 && typeof standard.validate === 'function';
}

/** zod 4.1 or later, which can also turn a value back into its stored form. */
export function isZod(schema: StandardSchema): schema is z.ZodType {
  return '_zod' in schema && 'safeEncode' in schema;
}

export const MUST_BE_SYNCHRONOUS =
  'schema is asynchronous, and events are checked without waiting. Make that check before create(), and take it out of the schema';

export function asynchronous(): FerryboxError {
  return new FerryboxError('invalid_contract', `Invalid contract: its ${MUST_BE_SYNCHRONOUS}.`);
}

// valibot and ArkType end a message with the value. Errors are logged and stored, where no erasure reaches them.
const THE_VALUE = /(?: but received|: Received| \(was(?! missing\))) .*/s;

export function validate(schema: StandardSchema, value: unknown): Verdict {
  const answer = schema['~standard'].validate(value) as Answer | PromiseLike<unknown>;
  if ('then' in answer) {
    answer.then(undefined, () => undefined);
    throw asynchronous();
  }
  if (!answer.issues) return { value: answer.value };
  const issues = Array.from(answer.issues, ({ message, path = [] }) => ({
    path: Array.from(path, (step) => (typeof step === 'object' ? step.key : step)),
    message: message.replace(THE_VALUE, ''),
  }));
  return { issues };
}
