// The floor: read a batch, write it, repeat. No flags, no order, and a late commit would be missed.
import pg from 'pg';

export async function start({ sourceUrl, targetUrl }) {
  const [source, target] = [new pg.Client(sourceUrl), new pg.Client(targetUrl)];
  await Promise.all([source.connect(), target.connect()]);

  async function copyAll() {
    for (let after = 0; ;) {
      // As text, so that this process parses nothing.
      const { rows } = await source.query(
        `select max(seq) as last, json_agg(e)::text as batch
         from (select * from outbox.events where seq > $1 order by seq limit 1000) e`,
        [after],
      );
      if ((after = rows[0].last) === null) return;
      await target.query(
        `insert into copies select * from jsonb_populate_recordset(null::copies, $1) on conflict (id) do nothing`,
        [rows[0].batch],
      );
    }
  }
  const done = copyAll();
  return () => done.then(() => Promise.all([source.end(), target.end()]));
}
