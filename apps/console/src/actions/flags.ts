import type { DestinationStatus, Filter, FlagReport } from '#admin/reports.js';
import { change } from '../api.js';
import { count } from '../format.js';
import type { Action } from './action.js';

const deliveries = (total: number): string => count(total, 'delivery');

const sparedNote = (spared: number): string | false =>
  spared > 0 &&
  `${deliveries(spared)} spared: side effects that were already sent or skipped, or erased events.`;

/** `target` is the destination that the filter names, if it names one. */
export function redrive(filter: Filter, target: DestinationStatus | undefined): Action {
  const waits =
    (target?.state === 'paused' || target?.state === 'unserved') &&
    `Nothing goes to ${target.destination} while it is ${target.state}.`;
  return {
    verb: 'Re-drive',
    title: 'Re-drive',
    filter,
    chunked: true,
    async plan(force, options) {
      const request = { filter, force, dryRun: true };
      const { changed, spared, sql } = await change<FlagReport>('redrive', request, options);
      return {
        headline:
          changed > 0 ? `${deliveries(changed)} will be sent again.` : 'Nothing would be sent.',
        notes: [
          sparedNote(spared),
          spared > 0 && !target && 'To repeat a side effect, filter by its destination.',
          waits,
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Re-drive ${deliveries(changed)}` : null,
        force:
          target?.sideEffect && (spared > 0 || force)
            ? `Repeat the side effect: also send ${target.destination} what it has confirmed, and what was skipped.`
            : undefined,
      };
    },
    async run(force, options) {
      const { changed, spared } = await change<FlagReport>('redrive', { filter, force }, options);
      return {
        tone: 'good',
        headline: `Re-drove ${deliveries(changed)}.`,
        details: [waits || 'The relays take it from here.', sparedNote(spared)]
          .filter(Boolean)
          .join(' '),
      };
    },
  };
}

export function skip(filter: Filter): Action {
  return {
    verb: 'Skip',
    title: 'Skip',
    filter,
    dangerous: true,
    chunked: true,
    async plan(_, options) {
      const { changed, sql } = await change<FlagReport>('skip', { filter, dryRun: true }, options);
      return {
        headline:
          changed > 0 ? `${deliveries(changed)} will be skipped.` : 'Nothing of this is owed.',
        notes: [
          changed > 0 &&
            'A skipped event is no longer owed, and the rest of its key flows again. If you re-drive it later, it arrives after newer ones.',
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Skip ${deliveries(changed)}` : null,
      };
    },
    async run(_, options) {
      const { changed } = await change<FlagReport>('skip', { filter }, options);
      return { tone: 'good', headline: `Skipped ${deliveries(changed)}.` };
    },
  };
}
