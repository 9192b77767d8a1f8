// What the cases on moto and those on a stub share.
import { PublishBatchCommand, SNSClient } from '@aws-sdk/client-sns';
import { SendMessageBatchCommand, SQSClient } from '@aws-sdk/client-sqs';
import { snsSink } from 'ferrybox/sinks/sns';
import { sqsSink } from 'ferrybox/sinks/sqs';
import { bodyOf } from './bare.js';

const entryOf = (event, at, bodyField, fifo) => ({
  Id: String(at),
  [bodyField]: bodyOf(event),
  MessageAttributes: { type: { DataType: 'String', StringValue: event.type } },
  ...(fifo && { MessageGroupId: event.key, MessageDeduplicationId: event.id }),
});

/** Sends all of a batch at once, ten to a request. */
function bareWriter({ queueUrl, topicArn, client: config }) {
  const client: any = queueUrl ? new SQSClient(config) : new SNSClient(config);
  const fifo = (queueUrl ?? topicArn).endsWith('.fifo');
  const commandOf = (ten) =>
    queueUrl
      ? new SendMessageBatchCommand({
          QueueUrl: queueUrl,
          Entries: ten.map((event, at) => entryOf(event, at, 'MessageBody', fifo)),
        })
      : new PublishBatchCommand({
          TopicArn: topicArn,
          PublishBatchRequestEntries: ten.map((event, at) => entryOf(event, at, 'Message', fifo)),
        });
  return {
    write: (events) =>
      Promise.all(
        Array.from({ length: Math.ceil(events.length / 10) }, (_, at) =>
          client.send(commandOf(events.slice(10 * at, 10 * at + 10))),
        ),
      ),
    close: () => client.destroy(),
  };
}

/** `open(server, name)` gives the `options` of a queue or topic, and its `stored`. */
export function casesOn(title, events, open) {
  const side = (name, writerOf) => async (server) => {
    const { options, stored } = await open(server, name);
    return { writer: writerOf(options), stored };
  };
  return Object.fromEntries(
    Object.entries({ sqs: sqsSink, sns: snsSink }).map(([name, sink]) => [
      `${name} (${title})`,
      { events, sink: side(name, sink), bare: side(name, bareWriter) },
    ]),
  );
}
