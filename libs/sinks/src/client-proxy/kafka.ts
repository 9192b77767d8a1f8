import { Outage, Refusal } from '#core/sink';
import { classify } from '../kafka/classify.js';
import { checkReplicas, Unreplicated } from '../kafka/replicas.js';
import { RecentChecks } from '../recent-checks.js';
import { type ClientProxyLike, optionsOf, rehearse } from './client.js';
import type { Broker } from './writers.js';

interface Batch {
  readonly topic: string;
  readonly messages: readonly { readonly key?: unknown }[];
  readonly acks?: number;
}

interface Connection {
  connect(): Promise<void>;
  disconnect(): Promise<void>;
}

/** The part of KafkaJS that is used here. */
interface Kafka {
  producer(options: object): Connection & { send(batch: Batch): Promise<unknown> };
  admin(options: object): Connection & {
    describeCluster(): Promise<{ brokers: unknown[] }>;
    fetchTopicMetadata(request: { topics: string[] }): Promise<{
      topics: { partitions: { partitionId: number; replicas: number[]; isr: number[] }[] }[];
    }>;
  };
}

const ALL_IN_SYNC = -1;
// Few, so that the cause is reported before the call runs out of time.
const retry = { retries: 2, initialRetryTime: 100 };

/** Nest publishes with no key, creates any topic that it is asked for, and can be told not to wait. */
export function kafka(client: ClientProxyLike, allowDataLoss: boolean, oneTopic: boolean): Broker {
  return {
    server: 'Kafka',
    async connect(onLost) {
      const cluster = client.unwrap?.() as Kafka;
      const admin = cluster.admin({ retry });
      const producer = cluster.producer({
        allowAutoTopicCreation: false,
        ...optionsOf<{ producer: object }>(client).producer,
        retry,
        idempotent: false,
        transactionalId: undefined,
      });
      const close = (): Promise<unknown> =>
        Promise.allSettled([admin.disconnect(), producer.disconnect()]);
      try {
        await producer.connect();
        await admin.connect();
      } catch (error) {
        await close();
        throw error;
      }
      const replicated = new RecentChecks((topic) => checkTopic(admin, topic, oneTopic));

      return {
        async publish(outgoing) {
          const batch = await rehearse<Batch>(client, outgoing, (send) => ({
            producer: { send },
            // As Nest 11 calls it.
            _producer: { send },
          }));
          const messages = batch.messages.map((one) => ({
            ...one,
            key: one.key ?? outgoing.key,
          }));
          try {
            if (!allowDataLoss) await replicated.pass(batch.topic);
            await producer.send({ ...batch, messages, acks: ALL_IN_SYNC });
          } catch (cause) {
            const error = explain(cause, batch.topic, oneTopic);
            // If the cluster is gone, connecting again says so.
            if (!(error instanceof Refusal)) onLost();
            throw error;
          }
        },
        close,
      };
    },
  };
}

async function checkTopic(
  admin: ReturnType<Kafka['admin']>,
  topic: string,
  only: boolean,
): Promise<void> {
  const { topics } = await admin.fetchTopicMetadata({ topics: [topic] });
  const { brokers } = await admin.describeCluster();
  const found = topics[0]?.partitions ?? [];
  const partitions = found.map((one) => ({ ...one, id: one.partitionId, isrs: one.isr }));
  checkReplicas(topic, partitions, brokers.length, only);
}

/** KafkaJS wraps the broker's answer when it runs out of retries. */
function explain(error: unknown, topic: string, only: boolean): Error {
  if (error instanceof Outage || error instanceof Unreplicated) return error;
  const { cause, code, message } = Object(error) as Error & { code?: unknown };
  if (cause) return explain(cause, topic, only);
  return classify({ code: typeof code === 'number' ? code : 0, message }, topic, only);
}
