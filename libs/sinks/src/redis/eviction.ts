import type { Connection } from '#clients/redis';
import { Outage } from '#core/sink';

const TRUST_MS = 1000;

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
