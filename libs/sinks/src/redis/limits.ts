import type { Connection } from '#clients/redis';
import { Outage, Refusal } from '#core/sink';

const TRUST_MS = 1000;
const SETTING = 'proto-max-bulk-len';
const LOWEST_LIMIT = 1024 * 1024;

const checkedAt = new WeakMap<Connection, number>();

/**
 * Stops a write to a Redis that may evict keys which have no expiry. No mark can show that a few hashes
 * of a mirror are gone. Where INFO is denied, it stops nothing.
 */
export async function refuseEviction(connection: Connection): Promise<void> {
  if (performance.now() - (checkedAt.get(connection) ?? -Infinity) < TRUST_MS) return;
  const info = String(await connection.send(['INFO', 'memory']).catch(() => ''));
  const [, policy] = /^maxmemory_policy:(allkeys-\S+)/m.exec(info) ?? [];
  if (policy && !/^maxmemory:0\s/m.test(info)) {
    throw new Outage(
      `This Redis has the maxmemory-policy ${policy}, so it drops what it has confirmed when it is full. Set that to noeviction or a volatile policy, or set allowEviction on the destination to accept such losses.`,
    );
  }
  checkedAt.set(connection, performance.now());
}

/**
 * Refuses a value that Redis would not take. It has to ask first: Redis hangs up on such a value
 * while it is being sent, and its reason is mostly lost. Where CONFIG is denied, it refuses nothing.
 */
export async function refuseTooLong(
  connection: Connection,
  values: readonly (string | Buffer)[],
): Promise<void> {
  // A character takes three bytes at most, and counting them copies each value.
  if (values.every((value) => value.length * 3 <= LOWEST_LIMIT)) return;
  const longest = values.reduce<number>(
    (most, value) => Math.max(most, Buffer.byteLength(value)),
    0,
  );
  if (longest <= LOWEST_LIMIT) return;
  const reply = await connection.send(['CONFIG', 'GET', SETTING]).catch(() => []);
  // A pair in RESP2, and a map in RESP3.
  const limit = Number(Object.values(reply as object).at(-1));
  if (longest > limit) {
    throw new Refusal(
      `The event takes ${longest} bytes, and Redis's ${SETTING} is ${limit}. Raise that, and re-drive the event.`,
    );
  }
}
