import { plainArray } from '#core/database/arrays.js';
import type { StoredEvent } from '#core/sink.js';
import type { Source } from '../source.js';

/** For a write to a store that may have landed after the erasure of its events, and so has undone that. */
export async function resendErased(
  { work, config }: Source,
  destination: string,
  events: readonly StoredEvent[],
): Promise<void> {
  const seqs = events.filter(({ origin }) => origin !== 'erasure').map(({ seq }) => seq);
  if (seqs.length === 0) return;
  await work.query(
    `select "${config.schema}".resend_erased($1, $2)`,
    [destination, plainArray(seqs)],
    { timeoutMs: 30_000 },
  );
}
