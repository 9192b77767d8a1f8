import type { AuditEntry } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import { type CommonFlags, wholeNumber } from '../flags.js';
import { showKey } from './deliveries.js';
import { number, table, time } from './terminal.js';

const HEAD = ['ID', 'TIME', 'ACTION', 'DESTINATION', 'COUNT', 'BY', 'EVENTS', 'DETAIL'];

export function addAudit(program: Cli): void {
  program
    .add(
      'audit',
      'show the audit log, newest first: who re-drove, repaired, skipped, paused, pruned or erased what',
      ['audit --limit 100', 'events --audit 17'],
    )
    .option('--limit <count>', 'how many to show, up to 200', wholeNumber, 20)
    .option('--before <id>', 'show the next page: the entries before this id')
    .runs(async ({ admin, output }, flags: CommonFlags & { limit: number; before?: string }) => {
      const entries = await admin.audit({ limit: flags.limit, before: flags.before });
      output(
        { entries },
        entries.length > 0 ? table(HEAD, entries.map(rowOf)) : ['The audit log is empty.'],
      );
    });
}

function rowOf(entry: AuditEntry): (string | number)[] {
  const { id, at, label, destination, count, role, actor, detailJson, events } = entry;
  const names = events.map(({ seq, key, keyVersion }) =>
    key === null ? `seq ${seq}` : `${showKey(key)} v${keyVersion ?? ''}`,
  );
  if (names.length > 0 && count > names.length) names.push(`${number(count - names.length)} more`);
  return [
    id,
    time(at),
    label,
    destination ?? '-',
    count,
    actor ? `${actor} as ${role}` : role,
    names.join(', '),
    detailJson === '{}' ? '' : detailJson,
  ];
}
