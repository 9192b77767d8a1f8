import { closeSync, openSync, readSync, statSync, writeFileSync } from 'node:fs';
import type { Rejection } from 'ferrybox/migration';
import { describeError, FerryboxError, invalidRequest } from '#core';

const OPENING = /^\{"line":\d+,"column":/;

/** The file of `--rejects`. It replaces that of an earlier run, and no other. */
export class RejectsFile {
  readonly #file: number;

  constructor(path: string) {
    try {
      if (holdsOtherData(path))
        throw invalidRequest(`"${path}" holds something else. Give --rejects another name.`);
      this.#file = openSync(path, 'w');
    } catch (error) {
      if (error instanceof FerryboxError) throw error;
      throw invalidRequest(
        `"${path}" cannot be written: ${describeError(error)}. Check --rejects.`,
      );
    }
  }

  add(rejection: Rejection): void {
    writeFileSync(this.#file, `${JSON.stringify(rejection)}\n`);
  }

  close(): void {
    closeSync(this.#file);
  }
}

function holdsOtherData(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile() || stats.size === 0) return false;
  const [file, start] = [openSync(path, 'r'), Buffer.alloc(40)];
  try {
    readSync(file, start);
  } finally {
    closeSync(file);
  }
  return !OPENING.test(start.toString());
}
