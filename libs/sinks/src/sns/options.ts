import { z } from 'zod';
import { clientOptions } from '#clients';
import { type OptionsOf, setting, type SettingRule } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { allowDataLossOption } from '../may-lose.js';

export const TOPIC_ARN: SettingRule = {
  test: (arn) => /^arn:[\w-]+:sns:[a-z\d-]+:\d+:[\w-]+(\.fifo)?$/.test(arn),
  wanted: "a topic's ARN, such as arn:aws:sns:eu-west-1:123456789012:orders.fifo",
};

const fields = {
  /** A topic whose name ends in `.fifo` gets each event's key as its message group. */
  topicArn: setting(TOPIC_ARN),
  source: sourceOption,
  /** Also publishes to a topic that has no subscription, or whose subscriptions it may not list. */
  allowDataLoss: allowDataLossOption,
  /** Options of `SNSClient`, such as `credentials` and `endpoint`. */
  client: clientOptions,
};

export const snsOptions = z.strictObject(fields);

/** The options of `snsSink()`. */
export type SnsOptions = OptionsOf<typeof fields>;
