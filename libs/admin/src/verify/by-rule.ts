import { describeError } from '#core';
import type { Destination } from '#core/config';
import type { Difference, WriteContext } from '#core/sink';
import { Rule, shapeOf } from '#shaping';
import type { Expected } from '#store/verifying';
import type { ReadableStore } from '../store.js';

/** Events as their store should have them, and how to ask it about those. */
export interface Wanted {
  readonly events: readonly Expected[];
  compare(context: WriteContext): Promise<readonly Difference[]>;
}

const UNCHOSEN =
  "The store has a row for an event that the destination's where or filter leaves out.";

/** Sees delivered events as the relay would send them now, whatever it did then. */
export function byRule(
  { reader, sink, keeps }: ReadableStore,
  destination: Destination | undefined,
  where: string | null,
): (delivered: readonly Expected[]) => Wanted {
  const hasRule = destination && (where !== null || Object.keys(shapeOf(destination)).length > 0);
  const ask = async (
    events: readonly Expected[],
    context: WriteContext,
  ): Promise<readonly Difference[]> => (events.length > 0 ? reader.compare(events, context) : []);
  if (!hasRule) return (events) => ({ events, compare: (context) => ask(events, context) });

  const rule = new Rule(destination, where);
  return (delivered) => {
    const unshaped: Difference[] = [];
    const events = delivered.flatMap((event) => {
      const leftOut = event.turnedDownBy;
      try {
        return rule.apply(event, { leftOut, hasKey: leftOut !== 'where' }).event;
      } catch (error) {
        const detail = describeError(error);
        unshaped.push({ seq: event.seq, kind: 'altered', detail, beyondRepair: true });
        return [];
      }
    });

    async function compare(context: WriteContext): Promise<Difference[]> {
      const found = new Map((await ask(events, context)).map((one) => [one.seq, one]));
      for (const { seq, leftOut } of keeps === 'log' ? events : []) {
        if (!leftOut) continue;
        if (found.get(seq)?.kind === 'missing') found.delete(seq);
        else if (sink.removes) found.set(seq, { seq, kind: 'altered', detail: UNCHOSEN });
        else
          found.set(seq, {
            seq,
            kind: 'altered',
            detail: `${UNCHOSEN} Delete it.`,
            beyondRepair: true,
          });
      }
      return [...found.values(), ...unshaped];
    }
    return { events, compare };
  };
}
