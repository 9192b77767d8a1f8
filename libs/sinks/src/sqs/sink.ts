import { SendMessageBatchCommand, SQSClient } from '@aws-sdk/client-sqs';
import type { Path } from '#core';
import { parseOptions, resolveSetting } from '#core/config';
import type { Sink } from '#core/sink';
import { MOST_BYTES } from '../aws/classify.js';
import { awsSink } from '../aws/sink.js';
import { impliedBy, QUEUE_URL } from './address.js';
import { type SqsOptions, sqsOptions } from './options.js';

export function createSink(options: SqsOptions, path: Path): Sink {
  const parsed = parseOptions(sqsOptions, options, path);
  const QueueUrl = resolveSetting(parsed.queueUrl, QUEUE_URL, [...path, 'queueUrl']);
  return awsSink<SQSClient>(
    {
      words: { name: 'SQS', place: 'queue', option: 'queueUrl', rights: 'sqs:SendMessage' },
      fifo: QueueUrl.endsWith('.fifo'),
      requestBytes: MOST_BYTES,
      implied: impliedBy(QueueUrl),
      open: (config) => new SQSClient(config),
      send(client, messages, abortSignal) {
        const Entries = messages.map(({ entry, body }) => ({ ...entry, MessageBody: body }));
        return client.send(new SendMessageBatchCommand({ QueueUrl, Entries }), { abortSignal });
      },
    },
    parsed,
    path,
  );
}
