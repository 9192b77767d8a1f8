import { randomUUID } from 'node:crypto';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { sql } from 'kysely';
import { plainArray } from '#clients/postgres';
import { invalidRequest } from '#core';
import type { Sql } from '../builder.js';

/** A destination and a seq. The destination is empty where whole events are meant. */
export type Chosen = readonly [destination: string, seq: string];

/** Some of what one dry run counted. */
export interface Part {
  /** The same in all parts of a selection. */
  readonly id: string;
  readonly destination: string;
  /** In order. */
  readonly seqs: string[];
}

// Few enough that a part fits in a request, however far apart its seqs are.
const PART_SEQS = 4000;
const PART = /^([\da-f-]{36}) ([!-~]{0,100}) ([\w-]+)$/;
const GAPS = /^[1-9]\d{0,18}(,[1-9]\d{0,18})*$/;

/**
 * Writes down what a dry run counted. Its caller keeps the list, so a dry run stores nothing and any
 * relay can take the confirmation. The gaps between seqs compress to less than a byte each.
 */
export class Selection {
  readonly #id = randomUUID();
  readonly #parts: string[] = [];
  readonly #open = new Map<string, bigint[]>();

  add([destination, seq]: Chosen): void {
    const seqs = this.#open.get(destination) ?? [];
    this.#open.set(destination, seqs);
    if (seqs.push(BigInt(seq)) === PART_SEQS) this.#close(destination, seqs);
  }

  finish(): string[] {
    for (const [destination, seqs] of this.#open) this.#close(destination, seqs);
    return this.#parts;
  }

  #close(destination: string, given: readonly bigint[]): void {
    const seqs = [...new Set(given)].sort((a, b) => (a < b ? -1 : 1));
    const gaps = seqs.map((seq, index) => seq - (seqs[index - 1] ?? 0n)).join();
    this.#parts.push(`${this.#id} ${destination} ${deflateRawSync(gaps).toString('base64url')}`);
    this.#open.delete(destination);
  }
}

export function readPart(text: string): Part {
  const [, id, destination = '', packed = ''] = PART.exec(text) ?? [];
  const gaps = unpack(packed);
  let seq = 0n;
  const seqs = GAPS.test(gaps) ? gaps.split(',').map((gap) => String((seq += BigInt(gap)))) : [];
  if (id && seqs.length > 0 && seq < 2n ** 63n - 1n) return { id, destination, seqs };
  throw invalidRequest(
    'Invalid request: selection: must be what a dry run with "select" returned, unchanged.',
  );
}

function unpack(packed: string): string {
  try {
    const options = { maxOutputLength: PART_SEQS * 20 };
    return inflateRawSync(Buffer.from(packed, 'base64url'), options).toString();
  } catch {
    return '';
  }
}

/** As the rows `c`. */
export function rowsOf(chosen: readonly Chosen[]): Sql {
  const [names, seqs] = [chosen.map(([name]) => name), plainArray(chosen.map(([, seq]) => seq))];
  return sql`unnest(${names}::text[], ${seqs}::bigint[]) c (destination, seq)`;
}
