import {
  type ConsumerInfo,
  JetStreamApiCodes,
  JetStreamApiError,
  type JetStreamManager,
  type StreamConfig,
} from '@nats-io/jetstream';
import { PermissionViolationError } from '@nats-io/transport-node';
import { quote } from '#core';
import { Outage } from '#core/sink';
import { OR_MAY_LOSE } from '../may-lose.js';
import { classify, findCause, noStream } from './classify.js';

/**
 * Rejects unless a stream takes the subject and would keep its messages. It has to be asked first:
 * a stream that drops a message acknowledges it all the same, and where a subject has a plain
 * subscriber and no stream, nothing answers at all. Gives the filters of the subjects that are as safe.
 */
export async function checkStream(
  api: JetStreamManager,
  subject: string,
  routed: boolean,
): Promise<string[]> {
  const found = await examine(api, subject, routed).catch((error: unknown) =>
    unseen(error, subject),
  );
  if (Array.isArray(found)) return found;
  throw found;
}

async function examine(
  api: JetStreamManager,
  subject: string,
  routed: boolean,
): Promise<Error | string[]> {
  const name = await api.streams.find(subject);
  const { config } = await api.streams.info(name);
  const stream = `The stream ${quote(name)}`;
  const fault = faultOf(config);
  // One event's value must not be able to stop the events of other streams.
  if (fault) return new (routed ? Error : Outage)(`${stream} ${fault}. ${OR_MAY_LOSE}`);
  if (config.retention !== 'interest') return config.subjects;

  for await (const consumer of api.consumers.list(name)) {
    if (keeps(consumer, subject)) return [];
  }
  return new Error(
    `${stream} has interest retention and no durable consumer for ${quote(subject)}, so it would drop the message. Add one, or take the type out of the destination's types. ${OR_MAY_LOSE}`,
  );
}

function faultOf(config: StreamConfig): string | undefined {
  if (config.no_ack) return 'acknowledges nothing. Turn its no_ack off';
  if (config.storage === 'memory')
    return 'is in memory, so a restart empties it. Create it with file storage';
  if (config.persist_mode === 'async')
    return 'acknowledges messages before it writes them. Create it without that persist_mode';
  if (config.discard !== 'new' && (config.max_msgs > 0 || config.max_bytes > 0))
    return 'drops its oldest messages when it is full, even unread ones. Set its discard policy to new, and let max_age make room';
  if (config.max_msgs_per_subject > 0 && !config.discard_new_per_subject)
    return 'drops the oldest messages of a type, whatever their keys. Remove max_msgs_per_subject, or set discard_new_per_subject';
  return undefined;
}

/** An ephemeral consumer takes its messages with it when its client goes away. */
function keeps({ config }: ConsumerInfo, subject: string): boolean {
  const filters = config.filter_subjects ?? [config.filter_subject || '>'];
  const lasts = Boolean(config.durable_name) && !config.inactive_threshold;
  return lasts && filters.some((filter) => matches(filter, subject));
}

export function matches(filter: string, subject: string): boolean {
  const [wanted, tokens] = [filter.split('.'), subject.split('.')];
  const fits =
    wanted.at(-1) === '>' ? tokens.length >= wanted.length : tokens.length === wanted.length;
  return fits && wanted.every((token, at) => ['*', '>', tokens[at]].includes(token));
}

function unseen(cause: unknown, subject: string): Error {
  if (cause instanceof JetStreamApiError && cause.code === JetStreamApiCodes.StreamNotFound)
    return noStream(subject);
  const denied = findCause(cause, PermissionViolationError);
  if (denied?.operation === 'subscription') return classify(cause, subject);
  return new Outage(
    denied
      ? `The NATS user may not check that a stream keeps its messages. Let it publish to "$JS.API.STREAM.NAMES", "$JS.API.STREAM.INFO.*" and "$JS.API.CONSUMER.LIST.*". ${OR_MAY_LOSE}`
      : `JetStream did not describe the stream for ${quote(subject)}. Check that JetStream is enabled, and that most of a cluster's servers are up`,
    { cause },
  );
}
