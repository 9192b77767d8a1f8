import type { Contract, DatabaseSetting } from 'ferrybox';
import {
  fileSource,
  type ImportProgress,
  type ImportReport,
  importRows,
  type Rejection,
  sqlSource,
} from 'ferrybox/migration';
import { openPool } from '#clients/postgres';
import { invalidRequest, quote } from '#core';
import type { Source } from '#migration';
import { count, number, print, ProgressLine, remark } from '../admin/terminal.js';
import { loadExports, outboxOf } from '../config-file.js';
import { loadContracts } from '../contracts/load.js';
import { NOT_WELL } from '../exit-codes.js';
import { RejectsFile } from './import-rejects.js';
import type { ImportFlags } from './import.js';

const SHOWN_REJECTIONS = 20;
// No batch takes nearly this long, so the server has stopped answering.
const QUERY_TIMEOUT_MS = 60_000;

export async function importCommand(file: string | undefined, flags: ImportFlags): Promise<void> {
  const { type, key, keyPrefix = '', dryRun, rowsPerSecond, batchSize } = flags;
  const source = await sourceOf(file, flags);
  const { database: url, schema } = await outboxOf(flags);
  const contract = await contractOf(flags);

  const rejects = flags.rejects === undefined ? undefined : new RejectsFile(flags.rejects);
  const database = openPool(url, { max: 1, query_timeout: QUERY_TIMEOUT_MS });
  const progress = new ProgressLine();
  let rejected = 0;
  try {
    const report = await importRows({
      ...{ db: database.pool, schema, source, key, keyPrefix },
      ...{ dryRun, rowsPerSecond, batchSize, ...(contract ? { contract } : { type }) },
      onProgress: (now) => progress.show(describeProgress(now)),
      onRejected(rejection) {
        rejects?.add(rejection);
        if (flags.json || ++rejected > SHOWN_REJECTIONS) return;
        progress.clear();
        remark(describeRejection(rejection, file === undefined ? 'Row' : 'Line'));
      },
    });
    progress.clear();
    print(...(flags.json ? [JSON.stringify(report)] : describeReport(report, flags)));
    if (report.rejected > 0) process.exitCode = NOT_WELL;
  } finally {
    progress.clear();
    rejects?.close();
    await database.close();
  }
}

async function sourceOf(file: string | undefined, flags: ImportFlags): Promise<Source<unknown>> {
  const { format, delimiter, encoding, headerLine, keepTotals, query, key } = flags;
  const url = await urlOf(flags);
  if (file !== undefined && (query ?? url) === undefined)
    return fileSource(file, { format, delimiter, encoding, headerLine, keepTotals });
  if (file === undefined && query !== undefined && url !== undefined)
    return sqlSource({ url, query, key });
  throw invalidRequest('Give either a file, or --query with --url-env or --url.');
}

async function urlOf({
  url,
  urlEnv,
  urlModule,
}: ImportFlags): Promise<DatabaseSetting | undefined> {
  if (urlModule === undefined) return urlEnv === undefined ? url : { env: urlEnv };
  const { default: given } = await loadExports(urlModule, '--url-module');
  if (given) return given as DatabaseSetting;
  throw invalidRequest(`${quote(urlModule)} must have { url, credentials } as its default export.`);
}

async function contractOf({ contracts, type }: ImportFlags): Promise<Contract | undefined> {
  if (contracts === undefined) return undefined;
  const found = (await loadContracts([contracts])).find((contract) => contract.type === type);
  if (!found) remark(`"${contracts}" has no contract for ${quote(type)}, so values stay as read.`);
  return found;
}

function describeProgress({ read, rejected, fraction }: ImportProgress): string {
  const share = fraction === null ? '' : ` (${Math.floor(fraction * 100)}%)`;
  return `${count(read, 'row')} so far${share}${rejected > 0 ? `, ${number(rejected)} rejected` : ''}`;
}

function describeRejection({ line, column, key, message }: Rejection, unit: string): string {
  const place = [`${unit} ${line}`];
  if (column !== null) place.push(`column ${quote(column)}`);
  if (key !== null) place.push(`key ${quote(key)}`);
  return `${place.join(', ')}: ${message}`;
}

function describeReport(report: ImportReport, { rejects }: ImportFlags): string[] {
  const { dryRun, read, imported, present, rejected, resumedAfter } = report;
  const lines = [
    `Read ${count(read, 'row')}: ${number(imported)} ${dryRun ? 'to import' : 'imported'}, ${number(present)} already present, ${number(rejected)} rejected.`,
  ];
  if (resumedAfter > 0) lines.unshift(`Resumed after ${count(resumedAfter, 'row')}.`);
  if (rejected > SHOWN_REJECTIONS) {
    const all =
      rejects === undefined
        ? 'Add --rejects <file> to write them all to a file'
        : `"${rejects}" has all of them`;
    lines.push(`Only the first ${SHOWN_REJECTIONS} rejections were shown. ${all}.`);
  }
  if (dryRun) lines.push('This was a dry run, so nothing was changed.');
  else if (rejected > 0) lines.push('Fix the rejected rows, and run this again.');
  return lines;
}
