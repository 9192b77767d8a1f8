import { sql } from 'kysely';
import type { Session } from '../session.js';

interface Row {
  readonly seq: string;
  readonly type: string;
  readonly schemaVersion: number;
  readonly payloadJson: string | null;
}

const PAGE_ROWS = 2000;
const PAGE_BYTES = 16 * 1024 * 1024;
const TIMEOUT_MS = 60_000;

/** Every event, in pages. Only those of these types that are not erased come with their payloads. */
export async function* readPayloads(on: Session, types: string[]): AsyncIterable<Row[]> {
  // Rows past a page's bytes are read in vain, so the size follows what the last page held.
  for (let [after, size] = ['0', 8]; ;) {
    const page = await on.rows(
      sql<Row>`select seq, type, schema_version as "schemaVersion", text as "payloadJson" from (
         select *, sum(octet_length(text)) over (order by seq rows between unbounded preceding and 1 preceding) as before
         from (
           select seq, type, schema_version,
             case when type = any (${types}) and origin is distinct from 'erasure' then payload::text end as text
           from @schema@.events where seq > ${after} order by seq limit ${size}) e) e
       where coalesce(before, 0) < ${PAGE_BYTES} order by seq`,
      { timeoutMs: TIMEOUT_MS },
    );
    if (page.length === 0) return;
    after = (page.at(-1) as Row).seq;
    size = Math.min(page.length * 2, PAGE_ROWS);
    yield page;
  }
}
