import { pause, within } from '#core';
import type { Intake, Session } from '#inbox/consumers';
import { ANSWER_MS, FETCH_SIZE } from '../shared.js';
import { called, type Message, type NativeConsumer, type Position } from './client.js';

const METADATA_MS = 2000;
// The client retries in silence, so a quiet topic and a cluster that is gone look the same until asked.
const ASK_AFTER_MS = 3000;
// The client would wait on a thread of Node's small pool, so the waiting is done here.
const IDLE_MS = 50;

/** Reads as one member of the group. The client mends its own connections. */
export async function readTopic(
  session: Session,
  native: NativeConsumer,
  topic: string,
): Promise<void> {
  const { intake } = session;
  const request = { topic, allTopics: false, timeout: METADATA_MS } as const;
  let trouble = '';
  const explained = (cause: unknown): Error => new Error(trouble, { cause });
  native.on('error', ({ message }) => (trouble = message));
  native.on('event.error', ({ message }) => (trouble = message));
  native.on('event.log', ({ fac, message }) => {
    if (fac !== 'OFFSET' || !/out of range/i.test(message)) return;
    session.alarm(
      `Kafka no longer has the group's next message, so some may have been deleted unread. Re-drive those events at the sender. ${message}`,
    );
  });

  try {
    await called((done) => native.connect(request, done)).catch((cause: unknown) => {
      throw explained(cause);
    });
    native.setDefaultConsumeTimeout(1);
    native.subscribe([topic]);
    session.report('consuming');

    for (let askedAt = performance.now(); !intake.signal.aborted;) {
      const messages = await called<Message[]>((done) => native.consume(FETCH_SIZE, done));
      if (messages.length > 0) {
        session.report('consuming');
        await takeAll(intake, native, messages);
      } else if (performance.now() - askedAt < ASK_AFTER_MS) {
        await pause(IDLE_MS, intake.signal);
      } else {
        await called((done) => native.getMetadata(request, done)).then(
          () => session.report('consuming'),
          (cause: unknown) => session.lost(explained(cause)),
        );
        askedAt = performance.now();
      }
    }
  } finally {
    const left = called((done) => native.disconnect(done));
    await within(ANSWER_MS, left).catch(() => undefined);
  }
}

/** An offset stands for all before it, so it moves only up to the first message that was not taken. */
async function takeAll(
  intake: Intake,
  native: NativeConsumer,
  messages: readonly Message[],
): Promise<void> {
  const outcomes = await Promise.allSettled(
    messages.map(({ value, headers }) => intake.take({ body: value, headers })),
  );
  const next = new Map<number, Position>();
  for (const [index, { topic, partition, offset, leaderEpoch }] of messages.entries()) {
    if (outcomes[index]?.status !== 'fulfilled') break;
    next.set(partition, { topic, partition, offset: offset + 1, leaderEpoch });
  }
  for (const position of next.values()) {
    try {
      native.offsetsStore([position]);
    } catch {
      // Another member has the partition now, and finds these messages to be repeats.
    }
  }
}
