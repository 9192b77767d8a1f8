import { migrationSql } from 'ferrybox';
import type { MigrateReport, OutboxMigration } from 'ferrybox/relay';
import { invalidConfig, parseConfig } from '#core/config';
import { NO_OUTBOXES } from './admin/each-outbox.js';
import { print as printLines, remark } from './admin/terminal.js';
import { type ConfigFlags, loadConfig } from './config-file.js';

export interface MigrateFlags extends ConfigFlags {
  readonly print?: boolean;
  readonly after?: number;
}

export async function migrateCommand({ print, after, ...flags }: MigrateFlags): Promise<void> {
  const given = await loadConfig(flags);
  const options = given ?? {};
  if (print) {
    console.log(migrationSql({ schema: parseConfig(options).schema, after }));
    return;
  }
  if (after !== undefined)
    throw invalidConfig('--after works only together with --print. Add --print');

  // On demand, as most commands need none of it and it is slow to load.
  const { migrate } = await import('ferrybox/relay');
  if (options.outboxes) {
    await migrate(options, { onOutbox: (one) => printLines(...describeOutbox(one)) });
    if (Object.keys(options.outboxes).length === 0) console.log(NO_OUTBOXES);
    return;
  }
  const { applied, destinations, unconfigured } = await migrate(options);
  console.log(describeSchema(applied));
  for (const report of destinations) {
    console.log(describe(report));
    remark(...warningsOf(report));
  }
  // Without a file, the command only installs the schema, and has nothing to compare.
  if (given) remark(...unconfigured.map((one) => describeUnconfigured(one.destination)));
}

function describeUnconfigured(destination: string, outbox?: string): string {
  const remove = `ferrybox destinations remove ${destination}${outbox ? ` --outbox ${outbox}` : ''}`;
  return (
    `Warning: the destination "${destination}" is registered, but this configuration does not have it. ` +
    'Its deliveries pile up unless a relay with another configuration serves it. ' +
    `If you still need it, put it back. If not, deploy this configuration and then run "${remove}".`
  );
}

const warningsOf = ({
  destination,
  warnings = [],
}: MigrateReport['destinations'][number]): string[] =>
  warnings.map((warning) => `Warning: in "${destination}", ${warning}`);

function describeSchema(applied: readonly string[]): string {
  const names = applied.length > 2 ? [`${applied[0] ?? ''} to ${applied.at(-1) ?? ''}`] : applied;
  return applied.length > 0 ? `Applied ${names.join(', ')}.` : 'The schema is up to date.';
}

/** Short, as there may be hundreds. */
function describeOutbox({ outbox, done, total, report, error = '' }: OutboxMigration): string[] {
  const head = `[${done}/${total}] ${outbox}:`;
  if (!report) return [`${head} FAILED. ${error}`];
  const { applied, destinations, unconfigured } = report;
  const news = destinations.filter(
    (one) => one.state !== 'unchanged' || one.backfilling || one.note,
  );
  const lines = [
    ...news.map(describe),
    ...destinations.flatMap(warningsOf),
    ...unconfigured.map((one) => describeUnconfigured(one.destination, outbox)),
  ];
  return [`${head} ${describeSchema(applied)}`, ...lines.map((line) => `  ${line}`)];
}

function describe(report: MigrateReport['destinations'][number]): string {
  const { destination, state, options, backfilling, note } = report;
  const changes = options.length > 0 ? ` (${options.join(', ')})` : '';
  const history = backfilling ? ' A relay will send it the remaining past events.' : '';
  return `Destination "${destination}": ${state}${changes}.${history}${note ? ` ${note}` : ''}`;
}
