import { codeOf, describeError, isMissingObject, NOT_PERMITTED } from '#core';

/** What to log of a statement on the offers that failed. */
export function troubleOf(error: unknown, secrets: readonly string[]): Record<string, string> {
  const [code, fields] = [codeOf(error), { error: describeError(error, secrets) }];
  if (code === NOT_PERMITTED)
    return {
      ...fields,
      remedy: "As the schema's owner, grant the database role its rights with grant_relay().",
    };
  return isMissingObject(code) ? { ...fields, remedy: 'Run "ferrybox migrate".' } : fields;
}
