import type { DestinationStatus, Filter, FlagReport, SendReport } from '#store/reports';
import { count } from '../format.js';
import { MEANINGS } from '../meanings.js';
import type { Action } from './action.js';
import { preview, type Told } from './selected.js';

/** The destination that the filter names, if it names one. */
type Target = DestinationStatus | undefined;

const deliveries = (total: number): string => count(total, 'delivery');

const sparedNote = (spared: number): string | false =>
  spared > 0 &&
  `${deliveries(spared)} ${spared === 1 ? 'is' : 'are'} left out (spared). A re-drive does not repeat a side effect, such as a mail, that was already sent or skipped. It also leaves out erased and cancelled events.`;

const waitNote = (target: Target): string | false =>
  !!target &&
  (target.pausedAt !== null || target.state === 'paused' || target.state === 'unserved') &&
  (target.pausedAt === null && target.state === 'unserved'
    ? `No relay is running for ${target.destination}. Nothing is sent to it until one starts.`
    : `${target.destination} is paused. Nothing is sent to it until it is resumed.`);

export function redrive(filter: Filter, target: Target): Action {
  const tell = (done: number, stuck: boolean, { spared }: FlagReport): Told => [
    `Queued ${deliveries(done)} to be sent again.`,
    waitNote(target) ||
      (done > 0 &&
        !stuck &&
        'The relays do the sending in the background. You can close this dialog.'),
    sparedNote(spared),
  ];
  return {
    verb: 'Re-drive',
    title: 'Re-drive (send again)',
    meaning: MEANINGS['re-drive'],
    filter,
    chunked: true,
    async plan(force, options) {
      const [shown, plan] = await preview<FlagReport>('redrive', { filter, force }, options, tell);
      const { changed, spared, neverSent = 0, sql } = shown;
      return {
        ...plan,
        headline:
          changed > 0 ? `${deliveries(changed)} will be sent again.` : 'Nothing will be sent.',
        notes: [
          sparedNote(spared),
          spared > 0 &&
            !target &&
            'To repeat a side effect, first choose its destination in the filter.',
          neverSent > 0 &&
            `The destination never got ${count(neverSent, 'other matching event')}. A re-drive cannot send an event for the first time, so use Send for that.`,
          waitNote(target),
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Re-drive ${deliveries(changed)}` : null,
        force:
          target?.sideEffect && (spared > 0 || force)
            ? `Repeat the side effect: also send the events that ${target.destination} has already received, and the skipped ones. For example, a customer may get the same mail twice.`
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
    title: 'Skip (do not send)',
    meaning: MEANINGS.skip,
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
          changed > 0
            ? `${deliveries(changed)} will be skipped.`
            : 'There is nothing to skip: no matching delivery is waiting to be sent.',
        notes: [
          changed > 0 &&
            `The relay stops trying to send a skipped event to its destination${flows ? ', and later events of the same key no longer wait for it' : ''}. The event stays in the outbox. You can re-drive it later, but it then arrives after newer events.`,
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
    meaning: 'Send events that this destination never got.',
    filter,
    dangerous: sideEffect,
    chunked: true,
    async plan(_, options) {
      const [shown, plan] = await preview<SendReport>('send', { filter, all: true }, options, tell);
      const events = count(shown.added, 'event');
      return {
        ...plan,
        headline:
          shown.added > 0 ? `${events} will be sent for the first time.` : 'Nothing will be sent.',
        notes: [
          sideEffect &&
            `${destination} is a side effect, such as sending mail. It will act on each of these events now, even if the event is old.`,
          shown.had > 0 && 'These events may arrive after newer events with the same key.',
          waitNote(target),
        ],
        confirm: shown.added > 0 ? `Send ${events}` : null,
      };
    },
  };
}
