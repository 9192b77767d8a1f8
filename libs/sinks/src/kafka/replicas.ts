import type { Partition } from '#clients/kafka';
import { Outage } from '#core/sink';
import { OR_MAY_LOSE } from '../may-lose.js';

/** One topic of several has too few in-sync replicas. */
export class Unreplicated extends Error {}

/**
 * With Kafka's own defaults, one replica and min.insync.replicas=1, "all in-sync replicas" can be a
 * single broker's page cache. Only a cluster of one broker can do no better. Unless it is the
 * `only` topic, events for the others go on.
 */
export function checkReplicas(
  topic: string,
  partitions: Partition[],
  brokers: number,
  only = true,
): void {
  for (const { id, replicas, isrs } of partitions) {
    if (isrs.length > 1 || Math.max(replicas.length, brokers) <= 1) continue;
    const remedy =
      replicas.length > 1
        ? 'Bring its other replicas back'
        : "Raise the topic's replication factor";
    throw new (only ? Outage : Unreplicated)(
      `Partition ${id} of the Kafka topic "${topic}" has fewer than two in-sync replicas, so one broker's failure could lose confirmed messages. ${remedy}. ${OR_MAY_LOSE}`,
    );
  }
}
