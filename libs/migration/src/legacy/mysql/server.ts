import { errnoOf, quoteTable, type Session, type Value } from '#clients/mysql';
import { invalidConfig } from '#core/config';
import { Refusal } from '#core/sink';
import type { TextRow } from '../../row.js';
import { clausesOf, columnNamed, type Relation, type Selection, subquery } from '../selection.js';
import type { Server, TableDriver } from '../server.js';
import { fieldOf, keySyntax, textOf } from './fields.js';
import { Sessions } from './sessions.js';
import { MysqlTable } from './table.js';

const PAGE_TIMEOUT_MS = 60_000;
// An unknown or repeated column, bad syntax, an unknown table, the wrong number of values.
const MISTAKES = [1054, 1060, 1064, 1146, 1210];
const BAD_TIME = 1525;

export class MysqlServer implements Server {
  readonly #sessions: Sessions;

  constructor(url: string) {
    this.#sessions = new Sessions(url);
  }

  select(relation: Relation, selection: Selection): Promise<TextRow[]> {
    return this.#sessions.run(
      (session) =>
        select(session, relation, selection).catch((error: unknown) => {
          if (!MISTAKES.includes(errnoOf(error))) throw error;
          const what = 'table' in relation ? 'table' : 'query';
          throw invalidConfig(`${(error as Error).message}. Check the ${what}`);
        }),
      'among' in selection ? {} : { timeoutMs: PAGE_TIMEOUT_MS },
    );
  }

  isBadValue(error: unknown): boolean {
    return error instanceof Refusal || errnoOf(error) === BAD_TIME;
  }

  table(name: string, key: readonly string[]): TableDriver {
    return new MysqlTable(this.#sessions, name, key);
  }

  close(): Promise<void> {
    return this.#sessions.close();
  }
}

async function select(
  session: Session,
  relation: Relation,
  selection: Selection,
): Promise<TextRow[]> {
  const isTable = 'table' in relation;
  const from = `${isTable ? quoteTable(relation.table) : subquery(relation.query)} q`;
  const values: Value[] = isTable ? [] : [...relation.values];
  await session.run('set transaction read only');
  const fields = (await session.fields(`select * from ${from} limit 0`, values)).map(fieldOf);

  const key = relation.key.map((name) => columnNamed(fields, name));
  // No column can have a name that ends in a space, so none is hidden from ORDER BY.
  const texts = fields.map((field, place) => `${textOf(field, 'q')} as \`${place} \``);
  const rows = await session.run<Record<string, Value>[]>(
    `select ${texts.join(', ')} from ${from} ${clausesOf(selection, keySyntax(key, values))}`,
    values,
  );
  return rows.map((row) =>
    Object.fromEntries(fields.map(({ name }, place) => [name, row[`${place} `] ?? null])),
  );
}
