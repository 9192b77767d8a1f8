import { codeOf, FerryboxError } from '#core';

export type Grant = 'viewer' | 'operator' | 'admin';

/** Gives the database's refusals of an operation their remedy. */
export function explain(error: unknown, schema: string, needs: Grant): unknown {
  const { message } = error as Error;
  switch (codeOf(error)) {
    case '42501':
      return new FerryboxError(
        'not_permitted',
        `The database role may not do this (${message}). As the schema's owner, run: select ${schema}.grant_${needs}('<role>').`,
        { cause: error },
      );
    case 'FB006':
      return new FerryboxError('destination_busy', message, { cause: error });
    default:
      return error;
  }
}
