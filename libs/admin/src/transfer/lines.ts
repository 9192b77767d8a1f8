import { FerryboxError } from '#core';
import { MAX_LINE_BYTES } from './format.js';

export type Input = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

export interface Line {
  readonly number: number;
  readonly text: string;
}

const NEWLINE = 0x0a;
const UTF_8 = new TextDecoder('utf-8', { fatal: true });

export function badFile(problem: string): FerryboxError {
  return new FerryboxError('invalid_file', problem);
}

export function badLine(number: number, problem: string): FerryboxError {
  return badFile(`Line ${number}: ${problem}`);
}

/** The lines that are not blank. It reads no further than they are asked for. */
export async function* linesOf(input: Input): AsyncGenerator<Line> {
  let [number, size] = [1, 0];
  let parts: Uint8Array[] = [];

  function* endLine(): Generator<Line> {
    const text = decode(Buffer.concat(parts), number).trim();
    if (text !== '') yield { number, text };
    [number, size, parts] = [number + 1, 0, []];
  }

  for await (const chunk of input) {
    const bytes = typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
    for (let start = 0; start < bytes.length;) {
      const end = bytes.indexOf(NEWLINE, start) + 1 || bytes.length;
      parts.push(bytes.subarray(start, end));
      size += end - start;
      if (size > MAX_LINE_BYTES) {
        throw badLine(
          number,
          `it is over the limit of ${MAX_LINE_BYTES} bytes. Give a file that "ferrybox export" wrote, with one event on each line.`,
        );
      }
      if (bytes[end - 1] === NEWLINE) yield* endLine();
      start = end;
    }
  }
  yield* endLine();
}

function decode(bytes: Buffer, number: number): string {
  try {
    return UTF_8.decode(bytes);
  } catch {
    throw badLine(
      number,
      number === 1
        ? 'it is not UTF-8. Unpack the file if it is compressed. If a shell or an editor saved it as UTF-16, export again with --output.'
        : 'it is not UTF-8, so the file was cut off or saved in another encoding. Copy or export it again.',
    );
  }
}
