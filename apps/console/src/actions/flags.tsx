import type { DestinationStatus, Filter, FlagReport, SendReport } from '#store/reports';
import { change } from '../api.js';
import { count } from '../format.js';
import type { Action } from './action.js';
import { Blockers, changeSelected, Chosen, goneNote, PREVIEW } from './selected.js';

/** The destination that the filter names, if it names one. */
type Target = DestinationStatus | undefined;

const deliveries = (total: number): string => count(total, 'delivery');

const sparedNote = (spared: number): string | false =>
  spared > 0 &&
  `${deliveries(spared)} spared: side effects that were already sent or skipped, or erased events.`;

const waitNote = (target: Target): string | false =>
  !!target &&
  (target.pausedAt !== null || target.state === 'paused' || target.state === 'unserved') &&
  `Nothing goes to ${target.destination} while it is ${target.pausedAt ? 'paused' : target.state}.`;

const sentences = (...notes: (string | false)[]): string => notes.filter(Boolean).join(' ');

export function redrive(filter: Filter, target: Target): Action {
  return {
    verb: 'Re-drive',
    title: 'Re-drive',
    filter,
    chunked: true,
    async plan(force, options) {
      const shown = await change<FlagReport>('redrive', { filter, force, ...PREVIEW }, options);
      const { changed, spared, neverSent = 0, sql } = shown;
      return {
        headline:
          changed > 0 ? `${deliveries(changed)} will be sent again.` : 'Nothing would be sent.',
        details: <Chosen of={shown} total={changed} />,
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
        async run(running) {
          const { done, blockers } = await changeSelected(
            'redrive',
            { filter, force },
            shown,
            running,
          );
          const goes = done > 0 && blockers.length === 0 && 'The relays take it from here.';
          return {
            tone: blockers.length > 0 ? 'warn' : 'good',
            headline: `Re-drove ${deliveries(done)}.`,
            details: (
              <>
                {sentences(waitNote(target) || goes, sparedNote(spared), goneNote(changed, done))}
                <Blockers of={blockers} />
              </>
            ),
          };
        },
      };
    },
  };
}

export function skip(filter: Filter, target: Target): Action {
  return {
    verb: 'Skip',
    title: 'Skip',
    filter,
    dangerous: true,
    chunked: true,
    async plan(_, options) {
      const shown = await change<FlagReport>('skip', { filter, ...PREVIEW }, options);
      const { changed, sql } = shown;
      const flows = !shown.blockers && !waitNote(target);
      return {
        headline:
          changed > 0 ? `${deliveries(changed)} will be skipped.` : 'Nothing of this is owed.',
        details: <Chosen of={shown} total={changed} />,
        notes: [
          changed > 0 &&
            `A skipped event is no longer owed${flows ? ', so the rest of its key does not wait for it' : ''}. If you re-drive it later, it arrives after newer ones.`,
          waitNote(target),
        ],
        equivalent: { kind: 'SQL', text: sql },
        confirm: changed > 0 ? `Skip ${deliveries(changed)}` : null,
        async run(running) {
          const { done, blockers } = await changeSelected('skip', { filter }, shown, running);
          return {
            tone: blockers.length > 0 ? 'warn' : 'good',
            headline: `Skipped ${deliveries(done)}.`,
            details: (done < changed || blockers.length > 0) && (
              <>
                {goneNote(changed, done)}
                <Blockers of={blockers} />
              </>
            ),
          };
        },
      };
    },
  };
}

/** For events that a destination never had, and so has no flag for. */
export function send(filter: Filter, target: DestinationStatus): Action {
  const { destination, sideEffect } = target;
  return {
    verb: 'Send',
    title: `Send to ${destination}`,
    filter,
    dangerous: sideEffect,
    chunked: true,
    async plan(_, options) {
      const shown = await change<SendReport>('send', { filter, all: true, ...PREVIEW }, options);
      const events = count(shown.added, 'event');
      return {
        headline:
          shown.added > 0 ? `${events} will be sent for the first time.` : 'Nothing would be sent.',
        details: <Chosen of={shown} total={shown.added} />,
        notes: [
          sideEffect && `${destination} is a side effect, and will act on each of them now.`,
          shown.had > 0 && 'They may arrive after newer events of their keys.',
          waitNote(target),
        ],
        confirm: shown.added > 0 ? `Send ${events}` : null,
        async run(running) {
          const { done, blockers } = await changeSelected(
            'send',
            { filter, all: true },
            shown,
            running,
          );
          return {
            tone: blockers.length > 0 ? 'warn' : 'good',
            headline: `Queued ${count(done, 'event')} for ${destination}.`,
            details: (
              <>
                {sentences(waitNote(target), goneNote(shown.added, done))}
                <Blockers of={blockers} />
              </>
            ),
          };
        },
      };
    },
  };
}
