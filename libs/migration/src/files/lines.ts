import { createReadStream } from 'node:fs';
import { TextDecoder } from 'node:util';
import { codeOf, FerryboxError, LIMITS } from '#core';

/** Some whole lines of a file, each with its line end. */
export interface Lines {
  readonly lines: string[];
  /** How much of the file has been read. */
  readonly bytes: number;
}

/** Twice a payload's limit, which leaves room for quotes and escapes. */
export const MAX_ROW_LENGTH = 2 * LIMITS.payloadBytes;

const LINE = /[^\r\n]*(?:\r\n?|\n)/g;
const MARKED: Readonly<Record<string, string>> = {
  fffe: 'utf-16le',
  feff: 'utf-16be',
  efbb: 'utf-8',
};
const NOT_TEXT: readonly [RegExp, string][] = [
  [/^1f8b/, 'is compressed. Unpack it'],
  [/^(504b0304|d0cf11e0)/, 'is a workbook or an archive. Save the sheet as CSV, or unpack it'],
];

export function badFile(path: string, problem: string): FerryboxError {
  return new FerryboxError('invalid_file', `${JSON.stringify(path)} ${problem}.`);
}

/** A byte order mark decides the encoding, and otherwise the caller. None is guessed. */
export async function* linesOf(path: string, encoding = 'utf-8'): AsyncGenerator<Lines, void> {
  let decoder: TextDecoder | undefined;
  let [rest, bytes, count] = ['', 0, 0];

  function decode(chunk?: Buffer): string {
    try {
      const text = decoder?.decode(chunk, { stream: chunk !== undefined }) ?? '';
      if (bytes > 0 || !/^.?\0.\0/s.test(text)) return text;
    } catch {
      const sound = new TextDecoder(decoder?.encoding)
        .decode(chunk)
        .replace(/(?<=.{4})\uFFFD.*/s, '');
      const line = count + sound.split(/\r\n?|\n/).length;
      throw badFile(
        path,
        `is not ${decoder?.encoding.toUpperCase() ?? ''} at line ${line}. Name its encoding, as with --encoding windows-1252, or save it as UTF-8`,
      );
    }
    throw badFile(
      path,
      'looks like UTF-16 without a byte order mark. Name its encoding, as with --encoding utf-16le',
    );
  }

  for await (const chunk of chunksOf(path)) {
    decoder ??= decoderFor(path, chunk.toString('hex', 0, 4), encoding);
    const text = decode(chunk);
    bytes += chunk.length;
    // A CR at the very end may be half of a CRLF.
    const end = Math.max(text.lastIndexOf('\n'), text.slice(0, -1).lastIndexOf('\r')) + 1;
    const lines = end > 0 ? ((rest + text.slice(0, end)).match(LINE) ?? []) : [];
    rest = end > 0 ? text.slice(end) : rest + text;
    count += lines.length;
    if (lines.length > 0) yield { lines, bytes };
    if (rest.length > MAX_ROW_LENGTH)
      throw badFile(
        path,
        `has over ${MAX_ROW_LENGTH} characters on line ${count + 1}. Put each row on a line of its own`,
      );
  }
  rest += decode();
  if (rest !== '') yield { lines: `${rest}\n`.match(LINE) ?? [], bytes };
}

function decoderFor(path: string, start: string, encoding: string): TextDecoder {
  const [, problem] = NOT_TEXT.find(([magic]) => magic.test(start)) ?? [];
  if (problem) throw badFile(path, problem);
  return new TextDecoder(MARKED[start.slice(0, 4)] ?? encoding, { fatal: true });
}

async function* chunksOf(path: string): AsyncIterable<Buffer> {
  try {
    yield* createReadStream(path);
  } catch (error) {
    const problem = { ENOENT: 'does not exist', EISDIR: 'is a folder' }[codeOf(error)];
    throw badFile(path, `${problem ?? `cannot be read (${codeOf(error)})`}. Check the path`);
  }
}
