import { codeOf } from '#core';
import { Outage } from '#core/sink';

/** Rethrows an error, as an outage with a remedy if there is one for its code. */
export function explaining(remedies: Readonly<Record<string, string>>): (cause: unknown) => never {
  return (cause) => {
    const remedy = remedies[codeOf(cause)];
    throw remedy === undefined ? cause : new Outage(remedy, { cause });
  };
}
