import { randomUUID } from 'node:crypto';
import * as sns from '@aws-sdk/client-sns';
import * as sqs from '@aws-sdk/client-sqs';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';
import { toCopy } from '../../support/sinks.js';

export const programs = { moto_server: findProgram('moto_server', 'moto') };

// With this, and all that `clientFor` gives, the SDK talks to nothing but loopback.
process.env.AWS_EC2_METADATA_DISABLED = 'true';
// The SDK would otherwise say on stderr that it is going to drop Node 20.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

export const clientFor = (endpoint) => ({
  endpoint,
  region: 'eu-west-1',
  credentials: { accessKeyId: 'testing', secretAccessKey: 'not-a-real-secret' },
});

/** The option of the sink `name` for a queue or topic on a stub. */
export function addressOf(name, origin, fifo) {
  const place = fifo ? 'events.fifo' : 'events';
  return name === 'sqs'
    ? { queueUrl: `${origin}/1/${place}` }
    : { topicArn: `arn:aws:sns:eu-west-1:1:${place}` };
}

/** moto, a third party's mock of AWS. It keeps everything in memory. */
export async function startMoto() {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const client = clientFor(url);
  const [queues, topics] = [new sqs.SQS(client), new sns.SNS(client)];
  const daemon = await startDaemon({
    command: programs.moto_server,
    args: ['-H', '127.0.0.1', '-p', String(port)],
    env: { AWS_EC2_METADATA_DISABLED: 'true' },
    home: serverFolder('moto'),
    ready: () => queues.listQueues({}),
  });

  const nameFor = (fifo) => `${randomUUID()}${fifo ? '.fifo' : ''}`;

  async function queue(fifo, attributes = {}) {
    const QueueName = nameFor(fifo);
    const Attributes = { ...(fifo && { FifoQueue: 'true' }), ...attributes };
    const { QueueUrl } = await queues.createQueue({ QueueName, Attributes });
    const taken = [];
    /** All that ever came, in order. SQS cannot be read without taking. */
    async function messages() {
      for (;;) {
        const { Messages = [] } = await queues.receiveMessage({
          QueueUrl,
          MaxNumberOfMessages: 10,
          VisibilityTimeout: 600,
          MessageAttributeNames: ['All'],
          MessageSystemAttributeNames: ['All'],
        });
        if (Messages.length === 0) return [...taken];
        taken.push(...Messages);
        // A group's next messages are held back until these are gone.
        const Entries = Messages.map(({ ReceiptHandle }, at) => ({ Id: `${at}`, ReceiptHandle }));
        if (fifo) await queues.deleteMessageBatch({ QueueUrl, Entries });
      }
    }
    return {
      options: { queueUrl: QueueUrl, client },
      arn: `arn:aws:sqs:${client.region}:123456789012:${QueueName}`,
      messages,
      read: async () => (await messages()).map(({ Body }) => toCopy(Body)),
      empty: () => messages().then(() => (taken.length = 0)),
      remove: () => queues.deleteQueue({ QueueUrl }),
    };
  }

  /** A topic, and a queue that subscribes to it. */
  async function topic(fifo, { subscribed = true, raw = true, filter = undefined } = {}) {
    const { arn, ...inner } = await queue(fifo);
    const { TopicArn } = await topics.createTopic({
      Name: nameFor(fifo),
      Attributes: fifo ? { FifoTopic: 'true' } : {},
    });
    const Attributes = {
      RawMessageDelivery: String(raw),
      ...(filter && { FilterPolicy: JSON.stringify(filter) }),
    };
    const subscribe = () =>
      topics.subscribe({ TopicArn, Protocol: 'sqs', Endpoint: arn, Attributes });
    if (subscribed) await subscribe();
    return {
      ...inner,
      options: { topicArn: TopicArn, client },
      queueUrl: inner.options.queueUrl,
      subscribe,
      remove: () => topics.deleteTopic({ TopicArn }),
    };
  }

  return {
    url,
    queues,
    queue,
    topic,
    remove: () => (queues.destroy(), topics.destroy(), daemon.remove()),
  };
}
