import { TextDecoder } from 'node:util';
import { getBOMEncoding } from 'whatwg-encoding';

export type Input = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

/** Some whole lines of a file, each with its line end. */
export interface Lines {
  readonly lines: string[];
  /** How much of the file has been read. */
  readonly bytes: number;
}

export interface LineOptions {
  /** Of a file without a byte order mark. */
  readonly encoding?: string;
  readonly maxLength: number;
  readonly tooLong: (line: number) => Error;
  readonly notText: (line: number, encoding: string) => Error;
}

const LINE = /[^\r\n]*(?:\r\n?|\n)/g;
const [LF, CR] = [0x0a, 0x0d];

/** The decoder of every file that a user gives us. It throws rather than replace a byte. */
export function decoderFor(start: Uint8Array, encoding = 'utf-8'): TextDecoder {
  return new TextDecoder(getBOMEncoding(start) ?? encoding, { fatal: true });
}

/** The lines that each chunk completes. They may end in LF, CRLF or CR. */
export async function* linesOf(input: Input, options: LineOptions): AsyncGenerator<Lines, void> {
  let decoder: TextDecoder | undefined;
  let [rest, bytes, count] = ['', 0, 0];

  function decode(pieces: Iterable<Uint8Array | undefined>): string {
    let text = '';
    try {
      for (const piece of pieces) text += decoder?.decode(piece, { stream: !!piece }) ?? '';
      return text;
    } catch {
      const line = count + (rest + text).split(/\r\n?|\n/).length;
      throw options.notText(line, decoder?.encoding.toUpperCase() ?? '');
    }
  }

  for await (const given of input) {
    const chunk = typeof given === 'string' ? Buffer.from(given) : given;
    decoder ??= decoderFor(chunk, options.encoding);
    const text = decode(piecesOf(chunk));
    bytes += chunk.length;
    // A CR at the very end may be half of a CRLF.
    const end = Math.max(text.lastIndexOf('\n'), text.slice(0, -1).lastIndexOf('\r')) + 1;
    const lines = end > 0 ? ((rest + text.slice(0, end)).match(LINE) ?? []) : [];
    rest = end > 0 ? text.slice(end) : rest + text;
    count += lines.length;
    if (lines.length > 0) yield { lines, bytes };
    if (rest.length > options.maxLength) throw options.tooLong(count + 1);
  }
  rest += decode([undefined]);
  if (rest !== '') yield { lines: `${rest}\n`.match(LINE) ?? [], bytes };
}

/** The decoder does not say where it failed, so it is given a line at a time. */
function* piecesOf(chunk: Uint8Array): Generator<Uint8Array> {
  let start = 0;
  for (let at = 0; at < chunk.length; at++)
    if (chunk[at] === LF || chunk[at] === CR) yield chunk.subarray(start, (start = at + 1));
  yield chunk.subarray(start);
}
