import { z } from 'zod';
import { parseOptions } from '#core/config';
import { tableOption } from './options.js';

export interface Definition {
  readonly schema: string | undefined;
  readonly name: string;
  readonly quoted: string;
  readonly statements: readonly string[];
  /** The rights that the inbox's role needs on the table. */
  readonly rights: string;
}

/** Returns the SQL that creates an inbox's tables, for your own migration. */
export function inboxSql(options: { readonly table?: string } = {}): string {
  const { table } = parseOptions(z.strictObject({ table: tableOption }), options, []);
  const { schema, statements } = recordsDefinition(table);
  return [
    ...(schema ? [createSchema(schema)] : []),
    ...statements,
    ...parkedDefinition(table).statements,
  ]
    .map((statement) => `${statement};\n`)
    .join('');
}

export function createSchema(schema: string): string {
  return `create schema if not exists "${schema}"`;
}

export function recordsDefinition(table: string): Definition {
  const { schema, name, quoted } = namesOf(table);
  const statements = [
    `create table if not exists ${quoted} (
  consumer text collate "C" not null,
  source text collate "C" not null,
  id text collate "C" not null,
  received_at timestamptz not null default now(),
  primary key (consumer, source, id)
)`,
    `create index if not exists "${name}_received" on ${quoted} (consumer, received_at)`,
  ];
  return { schema, name, quoted, statements, rights: 'SELECT, INSERT and DELETE' };
}

export function parkedDefinition(table: string): Definition {
  const { schema, name, quoted } = namesOf(`${table}_parked`);
  const statements = [
    `create table if not exists ${quoted} (
  consumer text collate "C" not null,
  position bigint generated always as identity,
  id text,
  type text,
  key text,
  error text,
  attempts integer not null default 0,
  retry_at timestamptz,
  parked_at timestamptz not null default now(),
  body bytea,
  had_handler boolean not null default false,
  parsed boolean not null default false,
  headers text not null default '[]',
  line text collate "C" not null,
  fingerprint text collate "C" not null,
  primary key (consumer, line, position),
  unique (consumer, fingerprint)
)`,
  ];
  return { schema, name, quoted, statements, rights: 'SELECT, INSERT, UPDATE and DELETE' };
}

function namesOf(table: string): Pick<Definition, 'schema' | 'name' | 'quoted'> {
  const parts = table.split('.');
  const quoted = parts.map((part) => `"${part}"`).join('.');
  return { name: parts.pop() ?? table, schema: parts.pop(), quoted };
}
