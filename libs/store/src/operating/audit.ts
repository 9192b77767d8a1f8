import { sql } from 'kysely';
import type { AuditEntry } from '../reports.js';
import type { OutboxStore } from '../session.js';
import { byIndex } from './chunks.js';
import type { Paging } from './events.js';

const NAMED_EVENTS = 5;

/** Newest first. */
export function readAudit(outbox: OutboxStore, { limit, before }: Paging): Promise<AuditEntry[]> {
  return byIndex(outbox).rows(
    sql`select id::text, @schema@.iso(at) as at, action,
       case when action <> 'reset' then action when detail ? 'repair' then 'repair' else 're-drive' end as label,
       destination, count::float8, role, actor, detail::text as "detailJson",
       coalesce(detail ->> 'key', detail #>> '{filter, key}') as key,
       (select coalesce(json_agg(json_build_object(
           'seq', named.seq::text, 'key', @schema@.legible(e.key), 'keyVersion', e.key_version::text) order by named.seq), '[]')
        from (
          select generate_series(lower(run), upper(run) - 1) as seq from (
            select unnest(seqs) as run from (
              select seqs from @schema@.audit_seqs s
              where (s.operation, s.action) = (a.operation, a.action) and s.destination is not distinct from a.destination
              order by span limit ${NAMED_EVENTS}) parts) runs
          limit ${NAMED_EVENTS}) named
          left join @schema@.events e on e.seq = named.seq) as events
     from @schema@.audit a where id < ${before ?? null} is not false order by a.id desc limit ${limit}`,
  );
}
