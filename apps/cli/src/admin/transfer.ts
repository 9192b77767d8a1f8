import type { ExportReport, Filter, LoadReport, Redact } from 'ferrybox/admin';
import { invalidRequest } from '#core';
import { loadExports } from '../config-file.js';
import type { Cli } from '../command.js';
import { type ChangeFlags, type CommonFlags, filterOf, once } from '../flags.js';
import { confirmed, type Run } from './run.js';
import { count, number, remark } from './terminal.js';
import { openInput, standardOutput, writeWhole } from './transfer-files.js';

interface ExportFlags extends CommonFlags, Filter {
  readonly output: string;
  readonly overwrite?: boolean;
  readonly redact?: string;
}

export function addTransfer(program: Cli): void {
  program
    .add('export', 'write events as NDJSON, which "ferrybox load" can read', [
      'export --since 7d --output week.ndjson',
      'export --key-prefix order/ --redact redact.ts | gzip > orders.ndjson.gz',
    ])
    .option('-o, --output <file>', 'the file to write, or - for standard output', '-')
    .option('--overwrite', 'replace the output file if it exists')
    .option(
      '--redact <module>',
      'a .ts, .js, .mjs or .cjs file whose default export changes each event',
      once,
    )
    .filters()
    .runs(runExport);

  program
    .add(
      'load',
      'add events that were exported from another outbox, without triggering side effects',
      ['load week.ndjson --dry-run', 'load - --yes < week.ndjson'],
    )
    .argument('<file>', 'a file from "ferrybox export", or - for standard input')
    .changes()
    .runs(runLoad);
}

async function runExport({ admin, options, output }: Run, flags: ExportFlags): Promise<void> {
  const redact = flags.redact === undefined ? undefined : await loadHook(flags.redact);
  const request = { filter: filterOf(flags), redact };
  if (flags.output === '-') {
    const report = await admin.export({ ...request, output: standardOutput() }, options);
    remark(...(flags.json ? [JSON.stringify(report)] : describeExport(report)));
    return;
  }
  const report = await writeWhole(flags.output, flags.overwrite ?? false, (stream) =>
    admin.export({ ...request, output: stream }, options),
  );
  output(report, describeExport(report));
}

async function loadHook(file: string): Promise<Redact> {
  const { default: hook } = await loadExports(file, '--redact');
  if (typeof hook === 'function') return hook as Redact;
  throw invalidRequest(
    `"${file}" must have a function as its default export, which returns the event or null.`,
  );
}

function describeExport({ exported, dropped, openWriters }: ExportReport): string[] {
  const lines = [`Exported ${count(exported, 'event')}.`];
  if (dropped > 0) lines.push(`The redaction hook left out ${count(dropped, 'event')}.`);
  if (openWriters > 0) {
    lines.push(
      `The file may lack events of ${count(openWriters, 'transaction')} that had not committed yet. Export again to include them.`,
    );
  }
  return lines;
}

async function runLoad(run: Run, flags: ChangeFlags, file: string): Promise<void> {
  const { admin, options, output } = run;
  await openInput(file, async ({ read, rereadable }) => {
    const load = (dryRun?: boolean): Promise<LoadReport> =>
      admin.load({ input: read(), dryRun }, options);

    // A file is checked to its end first, so that a bad one changes nothing.
    if (!flags.dryRun && (rereadable || !flags.yes)) {
      const plan = await load(true);
      const question = describeLoad(plan, 'This loads', run).join(' ');
      if (plan.loaded === 0) {
        output({ ...plan, dryRun: false }, describeLoad(plan, 'Loaded', run));
        return;
      }
      if (!rereadable) {
        throw invalidRequest(
          `${question} A pipe can be read only once, so nothing was changed. Add --yes to go ahead.`,
        );
      }
      if (!(await confirmed(flags, () => question))) return;
    }
    const report = await load(flags.dryRun);
    output(report, describeLoad(report, report.dryRun ? 'Would load' : 'Loaded', run));
  });
}

function describeLoad(report: LoadReport, verb: string, { config }: Run): string[] {
  const { loaded, present, destinations } = report;
  const lines = [`${verb} ${count(loaded, 'event')}.`];
  if (present > 0) lines.push(`Already here: ${count(present, 'event')}.`);
  if (loaded === 0) return lines;

  const names = destinations.map(({ destination, events }) => {
    const sink = config.destinations?.[destination]?.sink;
    return `"${destination}" (${typeof sink === 'string' ? `${sink}, ` : ''}${number(events)})`;
  });
  return names.length === 0
    ? [...lines, 'No destination takes these events.']
    : [
        ...lines,
        `The events go to ${names.join(', ')}.`,
        'A destination with sideEffect, or with imports: false, gets none.',
      ];
}
