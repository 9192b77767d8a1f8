import type { DestinationStatus, PauseReport } from '#store/reports';
import { change } from '../api.js';
import { count } from '../format.js';
import type { Action } from './action.js';

const PAUSE = {
  path: 'pause',
  verb: 'Pause',
  state: 'paused',
  note: 'The relays will stop sending to this destination. No event is lost: events wait in the outbox until you resume it. A call that has already started may still finish.',
};
const RESUME = {
  path: 'resume',
  verb: 'Resume',
  state: 'running',
  note: 'The relays will start sending to this destination again, including the events that have waited.',
};

export function pauseOrResume({ destination, pausedAt }: DestinationStatus): Action {
  const { path, verb, state, note } = pausedAt ? RESUME : PAUSE;
  const title = `${verb} ${destination}`;
  const already = `${destination} is already ${state}.`;
  return {
    verb,
    title,
    async plan(_, options) {
      const request = { destination, dryRun: true };
      const { changed, owed, sql } = await change<PauseReport>(path, request, options);
      return {
        headline: changed ? `${destination} has ${count(owed, 'delivery')} waiting.` : already,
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
