// Ways to break the relay on purpose, to show that the checks can fail. Each edits the SQL of one
// database, so the relay's code needs no switch for it.

async function edit(pool, name, pattern, replacement) {
  const { rows } = await pool.query('select pg_get_functiondef($1::regproc) as sql', [
    `outbox.${name}`,
  ]);
  const edited = rows[0].sql.replace(pattern, replacement);
  if (edited === rows[0].sql) throw new Error(`outbox.${name} no longer holds ${pattern}`);
  await pool.query(edited);
}

export const SABOTAGE = {
  /** Reads only past the highest seq that was delivered. */
  cursor: (pool) =>
    edit(
      pool,
      'read_deliveries',
      'b.bytes_before <',
      `(b.generation > 0 or b.attempts > 0 or b.event_seq > (
      select coalesce(max(d.event_seq), 0) from "outbox".deliveries d where d.destination = p_destination and d.processed)) and $&`,
    ),

  /** Sets the flag when it reads a delivery, before the send. */
  async 'flag-first'(pool) {
    await pool.query(`create function outbox.flag(text, bigint) returns bigint language sql as
      'update outbox.deliveries set processed = true, confirmations = confirmations + 1
       where destination = $1 and event_seq = $2 returning event_seq'`);
    await edit(
      pool,
      'read_deliveries',
      /select\s+b\.event_seq,/,
      'select "outbox".flag(p_destination, b.event_seq),',
    );
  },

  /** Sets the flag even if it was reset during the call. */
  unfenced: (pool) => edit(pool, 'record_confirmations', '>= d.demanded_generation', '>= 0'),

  /** Never tells of an earlier delivery that is owed. */
  unordered: (pool) => edit(pool, 'read_deliveries', 'p.event_seq < b.event_seq', 'false'),

  /** Lets a reset send side effects again. */
  unspared: (pool) => edit(pool, 'flag_written', 'not d.side_effect', 'true'),

  /** Takes a confirmation from before a failover for whichever event has that seq now. */
  'by-seq': (pool) =>
    edit(pool, 'record_confirmations', /if not \S+\.is_term\(p_term\)/, 'if false'),

  /** Takes an event for acknowledged as it hands it to a consumer. */
  'ack-first': (pool) => edit(pool, 'take_offers', 'set receipt =', "set answer = '{}', receipt ="),

  /** Hands an event out again while a consumer holds it. */
  unheld: (pool) => edit(pool, 'take_offers', "p_hold_ms * interval '1 ms'", "interval '1 ms'"),

  /** Carries on with a store that has gone back, as if it had not. */
  unnoticed: (pool) => edit(pool, 'request_refill', /^begin$/m, '$& return true;'),
};
