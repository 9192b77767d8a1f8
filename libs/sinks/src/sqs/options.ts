import { z } from 'zod';
import { clientOptions } from '#clients';
import { type OptionsOf, setting } from '#core/config';
import { sourceOption } from '../cloud-event.js';
import { QUEUE_URL } from './address.js';

const fields = {
  /** A queue whose name ends in `.fifo` gets each event's key as its message group. */
  queueUrl: setting(QUEUE_URL),
  source: sourceOption,
  /** Options of `SQSClient`, such as `credentials` and `endpoint`. */
  client: clientOptions,
};

export const sqsOptions = z.strictObject(fields);

/** The options of `sqsSink()`. */
export type SqsOptions = OptionsOf<typeof fields>;
