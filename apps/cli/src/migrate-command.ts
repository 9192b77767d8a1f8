import { migrationSql } from 'ferrybox';
import type { MigrateReport } from 'ferrybox/relay';
import { invalidConfig, parseConfig } from '#core/config';
import { loadConfig } from './config-file.js';

export interface MigrateFlags {
  readonly config?: string;
  readonly print?: boolean;
  readonly after?: number;
}

export async function migrateCommand({ config, print, after }: MigrateFlags): Promise<void> {
  const options = (await loadConfig(config)) ?? {};
  if (print) {
    console.log(migrationSql({ schema: parseConfig(options).schema, after }));
    return;
  }
  if (after !== undefined) throw invalidConfig('--after chooses what to print. Add --print');

  // On demand, as most commands need none of it and it is slow to load.
  const { migrate } = await import('ferrybox/relay');
  const { applied, destinations } = await migrate(options);
  console.log(applied.length > 0 ? `Applied ${applied.join(', ')}.` : 'The schema is up to date.');
  for (const report of destinations) {
    console.log(describe(report));
    for (const warning of report.warnings ?? [])
      console.error(`Warning: in "${report.destination}", ${warning}`);
  }
}

function describe(report: MigrateReport['destinations'][number]): string {
  const { destination, state, options, backfilling, note } = report;
  const changes = options.length > 0 ? ` (${options.join(', ')})` : '';
  const history = backfilling ? ' A relay will give it the rest of its history.' : '';
  return `Destination "${destination}": ${state}${changes}.${history}${note ? ` ${note}` : ''}`;
}
