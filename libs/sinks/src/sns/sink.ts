import { PublishBatchCommand, SNSClient } from '@aws-sdk/client-sns';
import type { Path } from '#core';
import { parseOptions, resolveSetting } from '#core/config';
import type { Sink } from '#core/sink';
import type { Words } from '../aws/classify.js';
import { awsSink } from '../aws/sink.js';
import { RecentChecks } from '../recent-checks.js';
import { type SnsOptions, snsOptions, TOPIC_ARN } from './options.js';
import { checkSubscribed } from './subscriptions.js';

const WORDS: Words = { name: 'SNS', place: 'topic', option: 'topicArn', rights: 'sns:Publish' };

class Publisher extends SNSClient {
  readonly subscribed = new RecentChecks((topic) => checkSubscribed(this, topic, WORDS));
}

export function createSink(options: SnsOptions, path: Path): Sink {
  const parsed = parseOptions(snsOptions, options, path);
  const TopicArn = resolveSetting(parsed.topicArn, TOPIC_ARN, [...path, 'topicArn']);
  return awsSink<Publisher>(
    {
      words: WORDS,
      fifo: TopicArn.endsWith('.fifo'),
      requestBytes: 256 * 1024,
      implied: { region: TopicArn.split(':')[3] },
      open: (config) => new Publisher(config),
      check: parsed.allowDataLoss ? undefined : (client) => client.subscribed.pass(TopicArn),
      send(client, messages, abortSignal) {
        const entries = messages.map(({ entry, body }) => ({ ...entry, Message: body }));
        const input = { TopicArn, PublishBatchRequestEntries: entries };
        return client.send(new PublishBatchCommand(input), { abortSignal });
      },
    },
    parsed,
    path,
  );
}
