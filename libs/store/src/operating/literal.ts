import pg from 'pg';
import { DEFAULT_SCHEMA } from '#core';
import { compile, type Sql } from '../builder.js';
import type { Session } from '../session.js';

// Characters that a terminal or page would obey or hide.
const UNSEEN = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** A literal that means the same after it has been printed and copied. */
export function literal(value: string): string {
  if (value.search(UNSEEN) < 0) return pg.escapeLiteral(value).trim();
  const escaped = value
    .replace(/['\\]/g, '$&$&')
    .replace(UNSEEN, (char) => `\\U${(char.codePointAt(0) ?? 0).toString(16).padStart(8, '0')}`);
  return `E'${escaped}'`;
}

/** A statement with its values in place, for a person to read. It is never run. */
export function show(statement: Sql, { schema, quoted }: Session): string {
  const [text, values] = compile(statement, schema === DEFAULT_SCHEMA ? schema : quoted);
  return text.replace(/\$(\d+)/g, (_, place: string) => literal(String(values[Number(place) - 1])));
}
