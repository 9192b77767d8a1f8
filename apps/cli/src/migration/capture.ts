import type { AddCaptureOptions, Capture, CaptureOptions } from 'ferrybox/migration';
import { quote } from '#core';
import type { Cli } from '../command.js';
import { type CommonFlags, once, positive } from '../flags.js';
import { count, print, ProgressLine, table } from '../admin/terminal.js';
import { outboxOf } from '../config-file.js';
import { NOT_WELL } from '../exit-codes.js';

type AddFlags = CommonFlags & Omit<AddCaptureOptions, keyof CaptureOptions | 'table'>;

const load = (): Promise<typeof import('ferrybox/migration')> => import('ferrybox/migration');
const columns = (text: string, earlier: string[] = []): string[] => [
  ...earlier,
  ...text.split(','),
];

export function addCapture(program: Cli): void {
  const capture = program
    .command('capture')
    .description(
      "turn the writes to a monolith's table into events, with triggers (change data capture)",
    )
    .examples('capture add customers --exclude password_hash', 'capture');

  capture
    .add(
      'add',
      'start capturing a table: install the triggers, and append an event for each existing row',
      [
        'capture add customers --exclude password_hash,reset_token',
        'capture add sales.lines --type line.saved --key-prefix line/ --no-snapshot',
      ],
    )
    .argument('<table>', 'the table, as name or schema.name')
    .option('--exclude <columns>', 'leave these columns out of the events', columns)
    .option('--include <columns>', 'include columns that were excluded earlier', columns)
    .option('-t, --type <type>', 'the type of the events (default: legacy.<name>)', once)
    .option(
      '-k, --key <columns>',
      'the columns of a unique index that form the key (default: the primary key)',
      columns,
    )
    .option(
      '--key-prefix <text>',
      "the text at the start of each event's key (default: <name>/)",
      once,
    )
    .option('--no-snapshot', 'append no events for the existing rows')
    .option('--rows-per-second <n>', 'read at most this many existing rows a second', positive)
    .action(add);

  capture
    .add('list', 'list the captured tables, and exit with 1 if a capture may miss events', [
      'capture list',
    ])
    .action(list);

  capture
    .add(
      'remove',
      'stop capturing a table: drop the triggers, but keep the events and the list of excluded columns',
      ['capture remove customers'],
    )
    .argument('<table>', 'the table, as name or schema.name')
    .action(remove);
}

async function add(name: string, { config, outbox, json, ...options }: AddFlags): Promise<void> {
  const progress = new ProgressLine();
  const report = await (
    await load()
  )
    .addCapture({
      ...(await outboxOf({ config, outbox })),
      ...options,
      table: name,
      onProgress: ({ read }) => progress.show(`${count(read, 'row')} so far`),
    })
    .finally(() => progress.clear());
  const { type, excluded, read, appended } = report;
  const without = excluded.length > 0 ? `, without ${excluded.map(quote).join(', ')}` : '';
  const lines = [`Writes to ${quote(report.table)} are now ${quote(type)} events${without}.`];
  if (options.snapshot)
    lines.push(`The snapshot read ${count(read, 'row')} and appended ${count(appended, 'event')}.`);
  print(...(json ? [JSON.stringify(report)] : lines));
}

async function list({ json, ...flags }: CommonFlags): Promise<void> {
  const captures = await (await load()).listCaptures(await outboxOf(flags));
  print(...(json ? [JSON.stringify(captures)] : describe(captures)));
  if (captures.some(({ active }) => !active)) process.exitCode = NOT_WELL;
}

function describe(captures: readonly Capture[]): string[] {
  if (captures.length === 0) return ['No table is captured.'];
  return [
    ...table(
      ['table', 'type', 'key', 'left out', 'snapshot'],
      captures.map((one) => [
        one.table,
        one.type,
        one.keyPrefix + one.key.map((column) => `<${column}>`).join('/'),
        one.excluded.join(', '),
        one.snapshot,
      ]),
    ),
    ...captures.flatMap(({ problem }) => problem ?? []),
  ];
}

async function remove(name: string, { json, ...flags }: CommonFlags): Promise<void> {
  const removed = await (await load()).removeCapture({ ...(await outboxOf(flags)), table: name });
  const line = `${quote(name)} ${removed ? 'is no longer captured. Its events stay' : 'was not captured'}.`;
  print(json ? JSON.stringify({ removed }) : line);
}
