// What the triggers of the fence and of a capture have in common.
import mysql from 'mysql2';
import { errnoOf, foreignKeysIn, quoteTable, type Session, splitTable } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import { bareName } from '../options.js';
import type { Shape } from './catalog.js';
import type { Ddl } from './ddl.js';
import { textOf } from './fields.js';

export const OPERATIONS = ['insert', 'update', 'delete'] as const;
export type Operation = (typeof OPERATIONS)[number];

const TRIGGER_EXISTS = 1359;

export interface Trigger {
  readonly name: string;
  readonly body: string;
  /** When it was made, to a hundredth of a second. */
  readonly made: string;
}

/** What `@ferrybox_bridge` holds while the bridge writes this table. */
export const passOf = ({ marks }: Shape): string => bareName(marks);

export const isBridgeSql = (shape: Shape): string =>
  `(cast(@ferrybox_bridge as binary) <=> cast(${mysql.escape(passOf(shape))} as binary))`;

/** An expression for the legacy id of the row with this name, as bytes. */
export function idSql({ key }: Shape, row: string): string {
  const texts = key.map((field) => textOf(field, row));
  const escaped = texts.map((text) => `replace(replace(${text}, '%', '%25'), '/', '%2F')`);
  return `cast(${key.length === 1 ? texts.join('') : `concat_ws('/', ${escaped.join(', ')})`} as binary)`;
}

/** Those that the user may see, which takes the right TRIGGER. */
export function triggersOn(session: Session, { name }: Shape): Promise<Trigger[]> {
  return session.run(
    `select trigger_name as name, action_statement as body, cast(created as char) as made from information_schema.triggers
     where event_object_schema = coalesce(?, database()) and event_object_table = ?`,
    splitTable(name),
  );
}

export async function createTrigger(
  ddl: Ddl,
  shape: Shape,
  operation: Operation,
  name: string,
  body: string,
): Promise<void> {
  const sql = `create trigger ${quoteTable(name)} after ${operation} on ${quoteTable(shape.name)} for each row ${body}`;
  await ddl.run(shape.name, sql).catch((error: unknown) => {
    if (errnoOf(error) !== TRIGGER_EXISTS) throw error;
  });
}

export async function dropTrigger(ddl: Ddl, name: string): Promise<void> {
  const [found] = await ddl.session.run<{ target: string }[]>(
    `select event_object_table as target from information_schema.triggers
     where trigger_schema = coalesce(?, database()) and trigger_name = ?`,
    splitTable(name),
  );
  const sql = `drop trigger if exists ${quoteTable(name)}`;
  // One that is not listed is either not there or not this user's to drop, and the server says which.
  if (found) await ddl.run(name.slice(0, name.indexOf('.') + 1) + found.target, sql);
  else await ddl.session.run(sql);
}

/** MySQL fires no trigger for what a foreign key does. */
export async function refuseCascades(session: Session, { name }: Shape): Promise<void> {
  const keys = await foreignKeysIn(session, ...splitTable(name));
  const found = keys.find(({ onDelete, onUpdate }) => onDelete ?? onUpdate);
  if (!found) return;
  throw invalidConfig(
    `the foreign key ${quote(found.name)} of ${quote(name)} changes its rows without firing a trigger. Make it ON DELETE RESTRICT ON UPDATE RESTRICT`,
  );
}
