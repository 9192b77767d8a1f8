import type { Channel, ChannelModel } from 'amqplib';
import { quote } from '#core';
import { NOT_FOUND, PRECONDITION_FAILED, RESOURCE_LOCKED } from './classify.js';

export interface Flaw {
  readonly missing: boolean;
  readonly message: string;
}

type Settings = Record<string, string | number | boolean>;
type Failure = Error & { code?: unknown };

const DIFFERENCE =
  /inequivalent arg '([\w-]+)'.* but current is (?:the value )?'(.*?)'(?: of type '(\w+)')?"?$/;

/** Says how a queue can lose a message that it has confirmed, if the server shows that it can. */
export async function flawOf(model: ChannelModel, queue: string): Promise<Flaw | undefined> {
  const failure = await attempt(model, (channel) => channel.checkQueue(queue));
  const flaw = (text: string): Flaw => ({
    missing: failure?.code === NOT_FOUND,
    message: `The queue ${quote(queue)} ${text}`,
  });
  if (failure?.code === NOT_FOUND) return flaw('does not exist, or is down. Declare it, durable');
  if (failure?.code === RESOURCE_LOCKED)
    return flaw('is exclusive, so it is deleted with its connection. Use a durable one');
  const text = failure ? undefined : flawIn(await settingsOf(model, queue));
  return text === undefined ? undefined : flaw(text);
}

function flawIn(settings: Settings): string | undefined {
  if (settings.durable === 'false')
    return 'is not durable, so a restart deletes its messages. Declare it anew, durable';
  if (settings.auto_delete === 'true' || 'x-expires' in settings)
    return 'is deleted with its messages when it has no consumer. Declare it anew, without auto-delete and x-expires';
  if ('x-dead-letter-exchange' in settings || settings['x-queue-type'] === 'stream')
    return undefined;
  if ('x-message-ttl' in settings)
    return 'drops messages that wait too long. Declare it anew, without x-message-ttl or with a dead-letter exchange';
  const limited = 'x-max-length' in settings || 'x-max-length-bytes' in settings;
  return limited && !String(settings['x-overflow']).startsWith('reject-publish')
    ? 'drops its oldest messages when it is full. Declare it anew, with x-overflow set to reject-publish'
    : undefined;
}

/**
 * AMQP has no way to read a queue's settings. But declaring one that exists changes nothing, and the
 * server names the first setting that differs. Gives none if the user may not configure the queue.
 */
async function settingsOf(model: ChannelModel, queue: string): Promise<Settings> {
  const known: Settings = {};
  for (;;) {
    const failure = await attempt(model, (channel) =>
      channel.assertQueue(queue, { durable: true, arguments: known }),
    );
    if (!failure) return known;
    const [, name, value = '', type = 'longstr'] = DIFFERENCE.exec(failure.message) ?? [];
    // A part of the settings could look worse than the whole.
    if (failure.code !== PRECONDITION_FAILED || !name || name in known) return {};
    if (!name.startsWith('x-')) return { [name]: value };
    known[name] = type === 'longstr' ? value : type === 'bool' ? value === 'true' : Number(value);
  }
}

/** On a channel of its own, as the server answers no by closing it. Gives that answer. */
async function attempt(
  model: ChannelModel,
  request: (channel: Channel) => Promise<unknown>,
): Promise<Failure | undefined> {
  const channel = (await model.createChannel()).on('error', () => undefined);
  try {
    await request(channel);
  } catch (error) {
    if (typeof (error as Failure).code !== 'number') throw error;
    return error as Failure;
  }
  await channel.close();
  return undefined;
}
