import type { DestinationStatus, PauseReport } from '#store/reports';
import { change } from '../api.js';
import { count } from '../format.js';
import type { Action } from './action.js';

const PAUSE = {
  path: 'pause',
  verb: 'Pause',
  state: 'paused',
  note: 'New events are kept for it, and go out when it is resumed. Calls under way may still finish.',
};
const RESUME = {
  path: 'resume',
  verb: 'Resume',
  state: 'running',
  note: 'The relays will send it what it is owed.',
};

export function pauseOrResume({ destination, pausedAt }: DestinationStatus): Action {
  const { path, verb, state, note } = pausedAt ? RESUME : PAUSE;
  const title = `${verb} ${destination}`;
  const already = `${destination} is ${state} already.`;
  return {
    verb,
    title,
    async plan(_, options) {
      const request = { destination, dryRun: true };
      const { changed, owed, sql } = await change<PauseReport>(path, request, options);
      return {
        headline: changed ? `${destination} is owed ${count(owed, 'delivery')}.` : already,
        notes: [changed && note],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed ? title : null,
        // Whether this request changed it says nothing: it may repeat one whose answer was lost.
        async run(running) {
          await change<PauseReport>(path, { destination }, running);
          return { tone: 'good', headline: `${destination} is ${state}.` };
        },
      };
    },
  };
}
