/** For each key, an event for each of its regions, which spaces separate. One transaction writes all. */
export function appendByRegion(db, regions: Record<string, string>) {
  const events = Object.entries(regions).flatMap(([key, list]) =>
    list.split(' ').map((region) => ({ key, payload: { region } })),
  );
  return db.rows(
    `select outbox.append('test', e ->> 'key', e -> 'payload') from jsonb_array_elements($1) e`,
    [JSON.stringify(events)],
  );
}

/** Each delivery, oldest first: "done", or "owed" or "failed" with its last error. */
export const statesOf = (db) =>
  db.column(
    `select case when processed then 'done'
       else concat_ws(': ', case when failed_at is null then 'owed' else 'failed' end, last_error) end
     from outbox.deliveries order by event_seq`,
  );
