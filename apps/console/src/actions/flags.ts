import type { DestinationStatus, Filter, FlagReport, SendReport } from '#store/reports';
import { count } from '../format.js';
import type { Action } from './action.js';
import { preview, type Told } from './selected.js';

/** The destination that the filter names, if it names one. */
type Target = DestinationStatus | undefined;

const deliveries = (total: number): string => count(total, 'delivery');

const sparedNote = (spared: number): string | false =>
  spared > 0 &&
  `${deliveries(spared)} spared: side effects that were already sent or skipped, or erased or cancelled events.`;

const waitNote = (target: Target): string | false =>
  !!target &&
  (target.pausedAt !== null || target.state === 'paused' || target.state === 'unserved') &&
  `Nothing goes to ${target.destination} while it is ${target.pausedAt ? 'paused' : target.state}.`;

export function redrive(filter: Filter, target: Target): Action {
  const tell = (done: number, stuck: boolean, { spared }: FlagReport): Told => [
    `Re-drove ${deliveries(done)}.`,
    waitNote(target) || (done > 0 && !stuck && 'The relays take it from here.'),
    sparedNote(spared),
  ];
  return {
    verb: 'Re-drive',
    title: 'Re-drive',
    filter,
    chunked: true,
    async plan(force, options) {
      const [shown, plan] = await preview<FlagReport>('redrive', { filter, force }, options, tell);
      const { changed, spared, neverSent = 0, sql } = shown;
      return {
        ...plan,
        headline:
          changed > 0 ? `${deliveries(changed)} will be sent again.` : 'Nothing would be sent.',
        notes: [
          sparedNote(spared),
          spared > 0 && !target && 'To repeat a side effect, filter by its destination.',
          neverSent > 0 &&
            `It never had ${count(neverSent, 'other matching event')}. Send offers those.`,
          waitNote(target),
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Re-drive ${deliveries(changed)}` : null,
        force:
          target?.sideEffect && (spared > 0 || force)
            ? `Repeat the side effect: also send ${target.destination} what it has confirmed, and what was skipped.`
            : undefined,
        other: neverSent > 0 && target ? send(filter, target) : undefined,
      };
    },
  };
}

export function skip(filter: Filter, target: Target): Action {
  const tell = (done: number): Told => [`Skipped ${deliveries(done)}.`];
  return {
    verb: 'Skip',
    title: 'Skip',
    filter,
    dangerous: true,
    chunked: true,
    async plan(_, options) {
      const [shown, plan] = await preview<FlagReport>('skip', { filter }, options, tell);
      const { changed, sql } = shown;
      const flows = !shown.blockers && !waitNote(target);
      return {
        ...plan,
        headline:
          changed > 0 ? `${deliveries(changed)} will be skipped.` : 'Nothing of this is owed.',
        notes: [
          changed > 0 &&
            `A skipped event is no longer owed${flows ? ', so the rest of its key does not wait for it' : ''}. If you re-drive it later, it arrives after newer ones.`,
          waitNote(target),
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Skip ${deliveries(changed)}` : null,
      };
    },
  };
}

/** For events that a destination never had, and so has no flag for. */
export function send(filter: Filter, target: DestinationStatus): Action {
  const { destination, sideEffect } = target;
  const tell = (done: number): Told => [
    `Queued ${count(done, 'event')} for ${destination}.`,
    waitNote(target),
  ];
  return {
    verb: 'Send',
    title: `Send to ${destination}`,
    filter,
    dangerous: sideEffect,
    chunked: true,
    async plan(_, options) {
      const [shown, plan] = await preview<SendReport>('send', { filter, all: true }, options, tell);
      const events = count(shown.added, 'event');
      return {
        ...plan,
        headline:
          shown.added > 0 ? `${events} will be sent for the first time.` : 'Nothing would be sent.',
        notes: [
          sideEffect && `${destination} is a side effect, and will act on each of them now.`,
          shown.had > 0 && 'They may arrive after newer events of their keys.',
          waitNote(target),
        ],
        confirm: shown.added > 0 ? `Send ${events}` : null,
      };
    },
  };
}
