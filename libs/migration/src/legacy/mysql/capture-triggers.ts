import { createHash } from 'node:crypto';
import { quoteTable, type Session } from '#clients/mysql';
import { bareName } from '../options.js';
import type { Shape } from './catalog.js';
import type { Ddl } from './ddl.js';
import { asDefiner } from './definer.js';
import {
  createTrigger,
  dropTrigger,
  idSql,
  isBridgeSql,
  type Operation,
  OPERATIONS,
  triggersOn,
} from './triggers.js';

/** `batch` numbers the transactions that have copied the rows into the outbox. */
export const CHANGES = `seq bigint unsigned auto_increment primary key, legacy_id longblob, operation varchar(7) not null,
  by_bridge boolean not null default false, changed_at datetime(6) not null,
  processed boolean not null default false, batch bigint unsigned not null default 0, key queue (processed, batch)`;

export const digest = (value: unknown): string =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);

const nameOf = (changes: string, operation: Operation): string =>
  `${changes}_${operation[0] ?? ''}`;

/** When each trigger was made, unless one is missing or is not what `installTriggers` would make now. */
export async function inspectTriggers(
  session: Session,
  shape: Shape,
  changes: string,
): Promise<string[] | undefined> {
  const made = await findTriggers(session, shape, changes);
  return made.size === OPERATIONS.length ? [...made.values()] : undefined;
}

async function findTriggers(
  session: Session,
  shape: Shape,
  changes: string,
): Promise<Map<Operation, string>> {
  const found = await triggersOn(session, shape);
  return new Map(
    OPERATIONS.flatMap((operation) =>
      found
        .filter(({ name }) => name === bareName(nameOf(changes, operation)))
        .filter(({ body }) => body.includes(labelOf(shape, changes, operation)))
        .map(({ made }) => [operation, made] as const),
    ),
  );
}

/** Writes pass unseen while a trigger is replaced. The relay learns of that from when it was made. */
export async function installTriggers(
  ddl: Ddl,
  shape: Shape,
  changes: string,
  lastingUser: string | undefined,
): Promise<void> {
  const made = await findTriggers(ddl.session, shape, changes);
  const lacking = OPERATIONS.filter((operation) => !made.has(operation));
  if (lacking.length === 0) return;
  const probes = [
    `insert into ${quoteTable(changes)} (operation, changed_at) select '', now() from dual where false`,
  ];
  await asDefiner(ddl.session, { shape, lastingUser, call: 'addCapture()', probes }, async () => {
    for (const operation of lacking) {
      // A table that was renamed may have kept the name.
      await dropTrigger(ddl, nameOf(changes, operation));
      const body = `${labelOf(shape, changes, operation)}: ${bodyOf(shape, changes, operation)}`;
      await createTrigger(ddl, shape, operation, nameOf(changes, operation), body);
    }
  });
}

export async function removeTriggers(ddl: Ddl, changes: string): Promise<void> {
  for (const operation of OPERATIONS) await dropTrigger(ddl, nameOf(changes, operation));
}

/** The server does not give a body back as it was written, but it keeps a label. */
const labelOf = (shape: Shape, changes: string, operation: Operation): string =>
  `v${digest(bodyOf(shape, changes, operation))}`;

/**
 * It reads only the key, so no change of another column concerns it. If the key's column (1054) or the table
 * of changes (1146) is gone, the monolith's write still succeeds, and the relay finds out.
 */
function bodyOf(shape: Shape, changes: string, operation: Operation): string {
  const note = (id: string, what: string): string =>
    `insert into ${quoteTable(bareName(changes))} (legacy_id, operation, by_bridge, changed_at)
     values (${id}, '${what}', ${isBridgeSql(shape)}, utc_timestamp(6));`;
  const [was, now] = [idSql(shape, 'old'), idSql(shape, 'new')];
  const statements = {
    insert: note(now, 'insert'),
    update: `if ${was} <=> ${now} then ${note(now, 'update')} else ${note(was, 'delete')} ${note(now, 'insert')} end if;`,
    delete: note(was, 'delete'),
  };
  return `begin
    declare exit handler for 1146 begin end;
    begin
      declare exit handler for 1054 ${note('null', 'unknown')}
      ${statements[operation]}
    end;
  end`;
}
