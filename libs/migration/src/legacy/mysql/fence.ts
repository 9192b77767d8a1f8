import mysql from 'mysql2';
import { quoteName, quoteTable, type Session } from '#clients/mysql';
import { FENCE_CODE, FENCE_WORDS, noFence, outdatedFence } from '../marks.js';
import { bareName } from '../options.js';
import { installAnchor, lacksAnchor, removeAnchor } from './anchor.js';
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
  refuseCascades,
  triggersOn,
} from './triggers.js';

const ROWS = { insert: ['new'], update: ['old', 'new'], delete: ['old'] } as const;

/** Throws if there is a way past the fence. */
export async function checkFence(session: Session, shape: Shape): Promise<void> {
  const triggers = await inspect(session, shape);
  if (triggers.size < OPERATIONS.length) throw noFence(shape.name);
  if ([...triggers.values()].includes(false))
    throw outdatedFence(shape.name, 'was made for another key');
  if (await lacksAnchor(session, shape)) throw outdatedFence(shape.name, 'lets TRUNCATE pass');
  await refuseCascades(session, shape);
}

export async function installFence(
  ddl: Ddl,
  shape: Shape,
  lastingUser: string | undefined,
): Promise<void> {
  const { session } = ddl;
  await refuseCascades(session, shape);
  const triggers = await inspect(session, shape);
  const lacking = OPERATIONS.filter((one) => !triggers.get(one));
  if (lacking.length > 0) {
    const marks = quoteTable(shape.marks);
    const probes = [
      `insert into ${marks} (legacy_id) select '' from dual where false on duplicate key update epoch = epoch`,
      `select epoch from ${marks} where legacy_id = '' and false for update`,
    ];
    const plan = { shape, lastingUser, call: 'installFence()', probes };
    await asDefiner(session, plan, () => replaceTriggers(ddl, shape, lacking));
  }
  // A try that had to give way may have left a stand-in.
  const names = (await triggersOn(session, shape)).map(({ name }) => name);
  for (const standIn of OPERATIONS.map((operation) => `${shape.marks}_${operation}_new`))
    if (names.includes(bareName(standIn))) await dropTrigger(ddl, standIn);
  await installAnchor(ddl, shape);
}

async function replaceTriggers(
  ddl: Ddl,
  shape: Shape,
  operations: readonly Operation[],
): Promise<void> {
  for (const operation of operations) {
    const name = `${shape.marks}_${operation}`;
    // A stand-in leaves no gap while the name is freed, which a table that was renamed may have kept.
    await createTrigger(ddl, shape, operation, `${name}_new`, bodyOf(shape, operation));
    await dropTrigger(ddl, name);
    await createTrigger(ddl, shape, operation, name, bodyOf(shape, operation));
    await dropTrigger(ddl, `${name}_new`);
  }
}

export async function removeFence(ddl: Ddl, shape: Shape): Promise<void> {
  for (const operation of OPERATIONS) {
    for (const end of ['', '_new']) await dropTrigger(ddl, `${shape.marks}_${operation}${end}`);
  }
  await removeAnchor(ddl, shape);
}

/** The triggers that are on the table, and whether each reads the columns of its key. */
async function inspect(session: Session, shape: Shape): Promise<Map<Operation, boolean>> {
  const found = await triggersOn(session, shape);
  const key = [...new Set(shape.key.map(({ name }) => quoteName(name)))].join();
  const keyIn = (body: string): string =>
    [...new Set(body.match(/(?<=cast\((?:new|old)\.|hex\((?:new|old)\.)(`[^`]*`)+/g))].join();
  return new Map(
    OPERATIONS.flatMap((operation) =>
      found
        .filter(({ name }) => name === `${bareName(shape.marks)}_${operation}`)
        .map(({ body }) => [operation, keyIn(body) === key] as const),
    ),
  );
}

function bodyOf(shape: Shape, operation: Operation): string {
  return `begin
    declare held integer;
    if not ${isBridgeSql(shape)} then
      ${ROWS[operation].map((row) => check(shape, row)).join('\n')}
    end if;
  end`;
}

/** The insert locks the record's mark, so that a handover waits for this write, and locks no gap. */
function check(shape: Shape, row: string): string {
  const [{ marks, name }, id] = [shape, idSql(shape, row)];
  const message = `A row of ${bareName(name).slice(0, 50)} ${FENCE_WORDS} to the new service. Send the write there.`;
  return `
    if ${id} is not null then
      insert into ${quoteTable(marks)} (legacy_id) values (${id}) on duplicate key update epoch = epoch;
      select epoch into held from ${quoteTable(marks)} where legacy_id = ${id} for update;
      if held % 2 = 1 then
        signal sqlstate '${FENCE_CODE}' set message_text = ${mysql.escape(message)};
      end if;
    end if;`;
}
