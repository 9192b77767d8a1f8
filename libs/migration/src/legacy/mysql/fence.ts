import mysql from 'mysql2';
import {
  errnoOf,
  foreignKeysIn,
  quoteName,
  quoteTable,
  type Session,
  splitTable,
} from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { FENCE_CODE, FENCE_WORDS, noFence, outdatedFence } from '../marks.js';
import { bareName } from '../options.js';
import { installAnchor, lacksAnchor, removeAnchor } from './anchor.js';
import type { Shape } from './catalog.js';
import { textOf } from './fields.js';

const ROWS = { insert: ['new'], update: ['old', 'new'], delete: ['old'] } as const;
const OPERATIONS = ['insert', 'update', 'delete'] as const;
const TRIGGER_EXISTS = 1359;

type Operation = (typeof OPERATIONS)[number];

/** What `@ferrybox_bridge` holds while the bridge writes this table. */
export const passOf = ({ marks }: Shape): string => bareName(marks);

/** Throws if there is a way past the fence. */
export async function checkFence(session: Session, shape: Shape): Promise<void> {
  const triggers = await inspect(session, shape);
  if (triggers.size < OPERATIONS.length) throw noFence(shape.name);
  if ([...triggers.values()].includes(false))
    throw outdatedFence(shape.name, 'was made for another key');
  if (await lacksAnchor(session, shape)) throw outdatedFence(shape.name, 'lets TRUNCATE pass');
  await refuseCascades(session, shape);
}

export async function installFence(session: Session, shape: Shape): Promise<void> {
  await refuseCascades(session, shape);
  const triggers = await inspect(session, shape);
  for (const operation of OPERATIONS.filter((one) => !triggers.get(one))) {
    const name = `${shape.marks}_${operation}`;
    // A stand-in leaves no gap while the name is freed, which a table that was renamed may have kept.
    await createTrigger(session, shape, operation, `${name}_new`);
    await dropTrigger(session, name);
    await createTrigger(session, shape, operation, name);
    await dropTrigger(session, `${name}_new`);
  }
  await installAnchor(session, shape);
}

export async function removeFence(session: Session, shape: Shape): Promise<void> {
  for (const operation of OPERATIONS) {
    for (const end of ['', '_new']) await dropTrigger(session, `${shape.marks}_${operation}${end}`);
  }
  await removeAnchor(session, shape);
}

/** The triggers that are on the table, and whether each reads the columns of its key. */
async function inspect(session: Session, shape: Shape): Promise<Map<Operation, boolean>> {
  const found = await session.run<{ name: string; body: string }[]>(
    `select trigger_name as name, action_statement as body from information_schema.triggers
     where event_object_schema = coalesce(?, database()) and event_object_table = ?`,
    splitTable(shape.name),
  );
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

async function createTrigger(
  session: Session,
  shape: Shape,
  operation: Operation,
  name: string,
): Promise<void> {
  await session
    .run(
      `create trigger ${quoteTable(name)} after ${operation} on ${quoteTable(shape.name)}
       for each row begin
         declare held integer;
         if not (cast(@ferrybox_bridge as binary) <=> cast(${mysql.escape(passOf(shape))} as binary)) then
           ${ROWS[operation].map((row) => check(shape, row)).join('\n')}
         end if;
       end`,
    )
    .catch((error: unknown) => {
      if (errnoOf(error) !== TRIGGER_EXISTS) throw error;
    });
}

async function dropTrigger(session: Session, name: string): Promise<void> {
  await session.run(`drop trigger if exists ${quoteTable(name)}`);
}

/** MySQL fires no trigger for what a foreign key does. */
async function refuseCascades(session: Session, { name }: Shape): Promise<void> {
  const keys = await foreignKeysIn(session, ...splitTable(name));
  const found = keys.find(({ onDelete, onUpdate }) => onDelete ?? onUpdate);
  if (!found) return;
  throw invalidConfig(
    `the foreign key ${quote(found.name)} of ${quote(name)} changes its rows behind the fence. Make it ON DELETE RESTRICT ON UPDATE RESTRICT`,
  );
}

/** The insert locks the record's mark, so that a handover waits for this write, and locks no gap. */
function check({ marks, key, name }: Shape, row: string): string {
  const texts = key.map((field) => textOf(field, row));
  const escaped = texts.map((text) => `replace(replace(${text}, '%', '%25'), '/', '%2F')`);
  const id = `cast(${key.length === 1 ? texts.join('') : `concat_ws('/', ${escaped.join(', ')})`} as binary)`;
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
