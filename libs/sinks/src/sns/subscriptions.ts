import { ListSubscriptionsByTopicCommand, type SNSClient } from '@aws-sdk/client-sns';
import { Outage } from '#core/sink';
import { classify, type Words } from '../aws/classify.js';
import { OR_MAY_LOSE } from '../may-lose.js';

/** It has to ask first: SNS confirms a message to a topic that nobody subscribes to, and drops it. */
export async function checkSubscribed(
  client: SNSClient,
  TopicArn: string,
  words: Words,
): Promise<void> {
  let NextToken: string | undefined;
  do {
    const page = await client
      .send(new ListSubscriptionsByTopicCommand({ TopicArn, NextToken }))
      .catch((cause: unknown) => {
        const error = classify(cause, { ...words, rights: 'sns:ListSubscriptionsByTopic' });
        throw error instanceof Outage
          ? error
          : new Outage("SNS did not list the topic's subscriptions", { cause: error.cause });
      });
    // One that is pending or deleted has a word in place of its ARN.
    if (page.Subscriptions?.some((one) => one.SubscriptionArn?.startsWith('arn:'))) return;
    ({ NextToken } = page);
  } while (NextToken);
  throw new Outage(
    `The SNS topic has no confirmed subscription, so it would drop the message. Add one. ${OR_MAY_LOSE}`,
  );
}
