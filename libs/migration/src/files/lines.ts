import { createReadStream } from 'node:fs';
import { codeOf, FerryboxError, LIMITS } from '#core';
import { type Lines, linesOf } from '#core/text';

/** Twice a payload's limit, which leaves room for quotes and escapes. */
export const MAX_ROW_LENGTH = 2 * LIMITS.payloadBytes;

export const NOT_TEXT = 'If it is compressed, unpack it. If it is a workbook, save it as CSV';

export function badFile(path: string, problem: string): FerryboxError {
  return new FerryboxError('invalid_file', `${JSON.stringify(path)} ${problem}.`);
}

export function fileLines(path: string, encoding: string | undefined): AsyncIterable<Lines> {
  return linesOf(chunksOf(path), {
    encoding,
    maxLength: MAX_ROW_LENGTH,
    tooLong: (line) =>
      badFile(
        path,
        `has over ${MAX_ROW_LENGTH} characters on line ${line}. Put each row on a line of its own`,
      ),
    notText: (line, expected) =>
      badFile(
        path,
        `is not ${expected} at line ${line}. Name its encoding, as with --encoding windows-1252, or save it as UTF-8. ${NOT_TEXT}`,
      ),
  });
}

async function* chunksOf(path: string): AsyncIterable<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    const problem = { ENOENT: 'does not exist', EISDIR: 'is a folder' }[codeOf(error)];
    throw badFile(path, `${problem ?? `cannot be read (${codeOf(error)})`}. Check the path`);
  }
}
