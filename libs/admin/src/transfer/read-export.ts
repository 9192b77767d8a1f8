import type { z } from 'zod';
import { FerryboxError, formatIssues } from '#core';
import { type Input, linesOf } from '#core/text';
import {
  CHUNK,
  eventLine,
  firstLine,
  FORMAT_VERSION,
  lastLine,
  MAX_LINE_LENGTH,
} from './format.js';

export interface Line {
  readonly number: number;
  readonly text: string;
}

/** Lines of events, as they were written: JavaScript checks them, and PostgreSQL reads their numbers. */
export interface Batch {
  readonly sources: readonly string[];
  readonly lines: readonly Line[];
}

/** The last batch, which may be empty, comes only once the file is known to be whole. */
export async function* readExport(input: Input): AsyncGenerator<Batch> {
  let sources: string[] | undefined;
  let lines: Line[] = [];
  let [count, size, number, ended] = [0, 0, 0, false];

  for await (const line of filledLines(input)) {
    ({ number } = line);
    if (ended)
      throw badLine(
        number,
        'this line comes after the end of the export. Load one export at a time.',
      );
    const json = parse(line);
    if (!sources) {
      sources = sourcesIn(json, number);
    } else if (json?.ferrybox === 'end') {
      checkCount(check(lastLine, json, number).count, count, number);
      ended = true;
    } else {
      check(eventLine, json, number);
      if (lines.length === CHUNK.events || size > CHUNK.bytes) {
        yield { sources, lines };
        [lines, size] = [[], 0];
      }
      lines.push(line);
      size += line.text.length;
      count++;
    }
  }

  if (!sources) throw badFile('The file is empty. Give one that "ferrybox export" wrote.');
  if (!ended) {
    throw badFile(
      `The file is cut off after line ${number}: the last line, with the count, is missing. Copy or export it again.`,
    );
  }
  yield { sources, lines };
}

async function* filledLines(input: Input): AsyncGenerator<Line> {
  let number = 0;
  for await (const { lines } of linesOf(input, { maxLength: MAX_LINE_LENGTH, tooLong, notText })) {
    for (const text of lines.map((line) => line.trim())) {
      number++;
      if (text.length > MAX_LINE_LENGTH) throw tooLong(number);
      if (text !== '') yield { number, text };
    }
  }
}

const badFile = (problem: string): FerryboxError => new FerryboxError('invalid_file', problem);

export const badLine = (number: number, problem: string): FerryboxError =>
  badFile(`Line ${number}: ${problem}`);

const tooLong = (number: number): FerryboxError =>
  badLine(
    number,
    `it is over the limit of ${MAX_LINE_LENGTH} characters. Give a file that "ferrybox export" wrote, with one event on each line.`,
  );

const notText = (number: number, encoding: string): FerryboxError =>
  badLine(
    number,
    `it is not ${encoding}. Unpack the file if it is compressed. If it was cut off or saved in another encoding, copy it again, or export again with --output.`,
  );

type Json = Record<string, unknown> | undefined;

/** The parser's own message would quote the line, which may hold personal data. */
function parse({ text }: Line): Json {
  try {
    return Object(JSON.parse(text)) as Json;
  } catch {
    return undefined;
  }
}

function sourcesIn(json: Json, number: number): string[] {
  if (json?.ferrybox !== 'export') {
    throw badLine(
      number,
      'this is not how an export begins. Give a file as "ferrybox export" wrote it: in UTF-8, with one JSON object on each line.',
    );
  }
  if (typeof json.version === 'number' && json.version > FORMAT_VERSION) {
    throw badLine(
      number,
      `the file has format ${json.version}, and this Ferrybox knows ${FORMAT_VERSION}. Install a newer Ferrybox.`,
    );
  }
  return check(firstLine, json, number).sources;
}

function check<Schema extends z.ZodType>(
  schema: Schema,
  json: Json,
  number: number,
): z.output<Schema> {
  if (!json) {
    throw badLine(
      number,
      'it is not JSON, so the file was cut off or changed. Copy or export it again.',
    );
  }
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  const issues = formatIssues(result.error.issues).slice(0, 500);
  throw badLine(number, `${issues}. Correct the line, or export again.`);
}

function checkCount(stated: number, found: number, number: number): void {
  if (stated === found) return;
  throw badLine(
    number,
    `it counts ${stated} events, and the file has ${found}. Copy or export it again, or correct the count if you changed the lines on purpose.`,
  );
}
