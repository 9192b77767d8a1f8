import { pause, within } from '#core';
import type { Session } from '#inbox/consumers';
import { ANSWER_MS, FETCH_SIZE, STANDBY_MS, whileAlive } from '../shared.js';

type Entry = [id: string, fields: string[]];
type Send = (command: string[]) => Promise<unknown>;

interface Reader {
  readonly stream: string;
  readonly group: string;
  /** Tells this replica from the others, on any connection. */
  readonly holder: string;
}

const BLOCK_MS = 500;
const LEASE_MS = 5000;
// One name for all replicas, so that none leaves entries behind under a name of its own.
const READER = 'ferrybox';

// Entries that the stream has dropped, less those that the group has read. A new group has missed none.
const TRIMMED_UNREAD = `redis.setresp(3)
local stream = redis.call('XINFO', 'STREAM', KEYS[1]).map
for _, group in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do
  local read = group.map['entries-read']
  if group.map.name == ARGV[1] and read then return stream['entries-added'] - stream.length - read end
end
return 0`;

/**
 * Reads on one connection. Each round takes the group's oldest pending entries, whoever fetched them,
 * so it starts where the last replica stopped. The lease only keeps replicas from doing the same work.
 */
export async function readStream(
  session: Session,
  send: Send,
  { stream, group, holder }: Reader,
): Promise<void> {
  const { intake } = session;
  const ask = (...words: (string | number)[]): Promise<unknown> =>
    within(ANSWER_MS, send(words.map(String)));
  const lease = leaseKey(stream, group);
  let reported = 0;

  async function holdLease(): Promise<boolean> {
    const current = await ask('SET', lease, holder, 'NX', 'GET', 'PX', LEASE_MS);
    if (current === holder) await ask('PEXPIRE', lease, LEASE_MS);
    return current === null || current === holder;
  }

  async function readOnce(): Promise<void> {
    const claim = ['XAUTOCLAIM', stream, group, READER, 0, 0, 'COUNT', FETCH_SIZE];
    const [next, entries, deleted] = (await ask(...claim)) as [string, Entry[], string[]];
    if (deleted.length > 0)
      session.alarm(
        trimmed(`${deleted.length} entries from ${String(deleted[0])} on`, 'acknowledged'),
      );
    if (entries.length > 0) return whileAlive(takeAll(entries), LEASE_MS / 3, holdLease);
    if (next !== '0-0') return;
    const missed = (await ask('EVAL', TRIMMED_UNREAD, 1, stream, group)) as number;
    if (missed > reported) session.alarm(trimmed(`${missed} entries`, 'read'));
    reported = missed;
    // This only makes new entries pending. The next round reads them, behind any older ones.
    const fetch = ['GROUP', group, READER, 'COUNT', FETCH_SIZE, 'BLOCK', BLOCK_MS];
    await ask('XREADGROUP', ...fetch, 'STREAMS', stream, '>');
  }

  async function takeAll(entries: readonly Entry[]): Promise<void> {
    const outcomes = await Promise.allSettled(
      entries.map(([, fields]) => intake.take({ body: bodyOf(fields) })),
    );
    const taken = entries.filter((_, index) => outcomes[index]?.status === 'fulfilled');
    if (taken.length > 0) await ask('XACK', stream, group, ...taken.map(([id]) => id));
  }

  await ask('XGROUP', 'CREATE', stream, group, 0, 'MKSTREAM').catch((error: unknown) => {
    if (!(error as Error).message.startsWith('BUSYGROUP')) throw error;
  });
  while (!intake.signal.aborted) {
    const mine = await holdLease();
    session.report(mine ? 'consuming' : 'standby');
    await (mine ? readOnce() : pause(STANDBY_MS, intake.signal));
  }
  if (await holdLease()) await ask('DEL', lease);
}

/** In the stream's slot of a cluster: a name without a hash tag is hashed whole. */
function leaseKey(stream: string, group: string): string {
  return `ferrybox:reader:${/^[^{]*\{[^}]+\}/.test(stream) ? stream : `{${stream}}`}:${group}`;
}

/** An entry that is not the sink's is given whole, so that it is parked with all its fields. */
function bodyOf(fields: readonly string[]): string {
  const at = fields.findIndex((name, index) => index % 2 === 0 && name === 'event');
  return (at >= 0 && fields[at + 1]) || JSON.stringify(fields);
}

function trimmed(what: string, before: string): string {
  return `${what} were deleted from the stream before they were ${before}. Re-drive those events at the sender, and let the stream keep more entries`;
}
