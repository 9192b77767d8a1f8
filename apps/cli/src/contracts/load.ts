import type { Contract } from 'ferrybox';
import { describeAll } from '#contracts';
import { invalidRequest, quote } from '#core';
import { isPlainObject } from '#core/json';
import { loadExports } from '../config-file.js';

/** The contracts that these modules export, on their own or in an array or an object. */
export async function loadContracts(files: readonly string[]): Promise<Contract[]> {
  const byType = new Map<string, Contract>();
  for (const file of files) {
    const found = Object.values(await loadExports(file, '--contracts')).flatMap((one) =>
      contractsIn(one),
    );
    if (found.length === 0)
      throw invalidRequest(`"${file}" exports no contract. Export what defineEvent() returns.`);
    for (const contract of found) {
      const other = byType.get(contract.type) ?? contract;
      // A module that two others import may be loaded twice.
      if (other !== contract && textOf(other) !== textOf(contract))
        throw invalidRequest(
          `There are two contracts for ${quote(contract.type)}. Export only the newest version.`,
        );
      byType.set(contract.type, contract);
    }
  }
  return [...byType.values()];
}

const textOf = (contract: Contract): string => JSON.stringify([...describeAll([contract])]);

/** It goes by shape, as a contract may come from another copy of the package. */
function contractsIn(value: unknown, depth = 0): Contract[] {
  const { type, create, schema } = Object(value) as Partial<Contract>;
  if (typeof type === 'string' && typeof create === 'function' && schema)
    return [value as Contract];
  if (depth === 2 || !(Array.isArray(value) || isPlainObject(value))) return [];
  return Object.values(value).flatMap((inner: unknown) => contractsIn(inner, depth + 1));
}
