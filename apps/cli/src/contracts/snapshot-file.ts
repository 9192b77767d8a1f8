import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import { z } from 'zod';
import type { Described } from '#contracts';
import { describeError, invalidRequest } from '#core';
import { decoderFor } from '#core/text';

export interface Snapshot {
  /** The files that export the contracts. */
  readonly modules: readonly string[];
  readonly contracts: ReadonlyMap<string, Described>;
}

const FORMAT = 1;

const stored = z.object({
  format: z.literal(FORMAT),
  modules: z.array(z.string()),
  contracts: z.array(
    z.object({ type: z.string(), version: z.int(), oldest: z.int(), schema: z.looseObject({}) }),
  ),
});

export function readSnapshot(file: string): Snapshot | undefined {
  if (!existsSync(file)) return undefined;
  try {
    const bytes = readFileSync(file);
    const { modules, contracts } = stored.parse(JSON.parse(decoderFor(bytes).decode(bytes)));
    return {
      modules: modules.map((module) => join(dirname(file), module)),
      contracts: new Map(contracts.map(({ type, ...contract }) => [type, contract])),
    };
  } catch {
    throw invalidRequest(
      `"${file}" is not a snapshot of contracts that this Ferrybox can read. Look for a merge conflict, save it as UTF-8, or take it from version control again.`,
    );
  }
}

export function writeSnapshot(file: string, { modules, contracts }: Snapshot): void {
  writeJson(file, {
    format: FORMAT,
    modules: modules.map((module) => relative(dirname(file), resolve(module)).split(sep).join('/')),
    contracts: [...contracts].map(([type, contract]) => ({ type, ...contract })),
  });
}

/** The file is whole or as it was, whenever the process ends. */
export function writeJson(file: string, value: object): void {
  const draft = `${file}.${process.pid}.tmp`;
  try {
    writeFileSync(draft, `${JSON.stringify(value, null, 2)}\n`);
    renameSync(draft, file);
  } catch (error) {
    throw invalidRequest(`"${file}" cannot be written: ${describeError(error)}. Check the path.`);
  }
}
