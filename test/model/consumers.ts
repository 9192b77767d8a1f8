import { consumerAt } from '../pull/consumer.js';
import { range, sleep } from '../support/wait.js';

const HOLD_MS = 500;

/**
 * Two consumers of a pull destination, which send each request to the next relay. `handle` gives
 * the answer to an event: "ack", "nack", "refuse", or nothing if the consumer dies with it.
 */
export function startConsumers(destination, token, { max, model, relays, handle }) {
  const rounds = [];
  let [turn, stopped] = [0, false];
  const next = () => consumerAt(relays()[turn++ % relays().length], { destination, token });

  async function round() {
    const hold = model.beginHold(HOLD_MS);
    // The relays may be restarting, or cut off from the source.
    const messages = await next()
      .receive({ max, waitMs: 200, holdMs: HOLD_MS })
      .catch(() => undefined);
    if (!messages) return sleep(10);

    const beganAt = model.now();
    const events = messages.map(({ event: { data, subject = null, keyversion, epoch } }) => ({
      n: data.n,
      key: subject,
      version: Number(keyversion ?? 0),
      epoch: Number(epoch ?? 0),
    }));
    const releases = events.map((event) => model.hold(destination, event, hold));
    for (const [index, event] of events.entries()) {
      const answer = await handle(event, beganAt);
      if (!answer) continue;
      releases[index]();
      const given = [messages[index]];
      await (
        answer === 'ack' ? next().ack(given) : next().nack(given, { refuse: answer === 'refuse' })
      ).catch(() => undefined);
    }
  }

  const running = range(2, 0).map(async (consumer) => {
    while (!stopped) await (rounds[consumer] = round());
  });
  return {
    /** Waits until they have dealt with all that they were handed so far. */
    caughtUp: () => Promise.all(rounds),
    stop: () => ((stopped = true), Promise.all(running)),
  };
}
