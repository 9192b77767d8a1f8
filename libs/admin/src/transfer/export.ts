import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { z } from 'zod';
import { parseRequest } from '#core';
import { awaitWriters, readExportStart, readForExport, type RunOptions } from '#store/operating';
import type { Filter } from '#store/reports';
import type { Context } from '../context.js';
import { checkFilter } from '../filter.js';
import { CHUNK, FORMAT_VERSION, toLine } from './format.js';
import { type Redact, redacted } from './redact.js';

/** The argument of `Admin.export()`. */
export interface ExportRequest {
  /** Gets the lines, and is ended after the last. */
  readonly output: Writable;
  readonly filter?: Filter;
  readonly redact?: Redact;
}

/** The result of `Admin.export()`. */
export interface ExportReport {
  readonly exported: number;
  /** Left out by the hook. */
  readonly dropped: number;
  /** Transactions that were appending when it began and did not end soon. Their events may be missing. */
  readonly openWriters: number;
}

const schema = z.strictObject({
  output: z.custom<Writable>((output) => 'write' in Object(output), 'must be a writable stream'),
  filter: z.unknown().optional(),
  redact: z.custom<Redact>((hook) => typeof hook === 'function', 'must be a function').optional(),
});

/** Writes the events that match, oldest first. It holds no snapshot while the output is slow. */
export async function exportEvents(
  context: Context,
  request: ExportRequest,
  { signal, onProgress }: RunOptions,
): Promise<ExportReport> {
  const { output, filter, redact } = parseRequest(schema, request);
  const { outbox } = context;
  const checked = await checkFilter(context, filter);
  const { lastSeq, sources, exportedAt } = await readExportStart(outbox);
  const report = { exported: 0, dropped: 0, openWriters: await awaitWriters(outbox) };

  async function* lines(): AsyncGenerator<string> {
    yield `${JSON.stringify({ ferrybox: 'export', version: FORMAT_VERSION, sources, exportedAt })}\n`;
    const progress = (fraction: number): void => onProgress?.({ done: report.exported, fraction });
    const batches = readForExport(outbox, checked, lastSeq, { ...CHUNK, signal }, progress);
    for await (const rows of batches) {
      let text = '';
      for (const row of rows) {
        const event = redact ? await redacted(row, redact) : row;
        report[event ? 'exported' : 'dropped']++;
        if (event) text += toLine(event);
      }
      if (text) yield text;
    }
    yield `${JSON.stringify({ ferrybox: 'end', count: report.exported })}\n`;
  }

  await pipeline(lines, output, { signal });
  return report;
}
