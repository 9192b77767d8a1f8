import { migrate } from 'ferrybox/relay';
import { defer } from '../support/cleanup.js';
import { startCluster } from '../support/cluster.js';
import { connectTo } from '../support/database.js';
import { proxyTo } from '../support/servers.js';

/** An outbox on a cluster of its own. The relays have their own way to it, so that they can be kept waiting. */
export async function replicatedDatabase() {
  const cluster = await startCluster(defer);
  await migrate({ database: cluster.url });
  return { ...connectTo(cluster.url), cluster, forRelays: await proxyTo(cluster.url) };
}
