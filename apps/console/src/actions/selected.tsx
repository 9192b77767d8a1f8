import type { VNode } from 'preact';
import type { DeliveryRef, FlagReport, Selected, SendReport } from '#store/reports';
import { change, type RunOptions } from '../api.js';
import { number } from '../format.js';
import { EventLink } from '../parts/labels.js';
import { resultOf, start } from './operate.js';

export const PREVIEW = { dryRun: true, select: true };

// With the longest filter, this stays under the 64 KiB that a request may have.
const REQUEST_CHARS = 24_000;

export function inRequests(parts: readonly string[]): string[][] {
  const requests: string[][] = [];
  let room = 0;
  for (const part of parts) {
    if (part.length > room) {
      requests.push([]);
      room = REQUEST_CHARS;
    }
    requests.at(-1)?.push(part);
    room -= part.length + 3;
  }
  return requests;
}

/** Changes what a preview counted, in as many requests as its list takes. */
export async function changeSelected(
  path: string,
  request: object,
  { selection = [] }: Selected,
  { signal, onProgress }: RunOptions,
): Promise<{ done: number; blockers: DeliveryRef[] }> {
  const requests = inRequests(selection).map((parts) => ({ ...request, selection: parts }));
  // A send is no operation, and lasts as long as its request.
  const ids = path === 'send' ? [] : await start(path, requests);
  const total = { done: 0, blockers: new Array<DeliveryRef>() };
  for (const [index, one] of requests.entries()) {
    const options: RunOptions = {
      signal,
      onProgress: ({ done, fraction }) =>
        onProgress?.({
          done: total.done + done,
          fraction: (index + (fraction ?? 0)) / requests.length,
        }),
    };
    const id = ids[index];
    const report = await (id
      ? resultOf<FlagReport>(id, options)
      : change<SendReport>(path, one, options));
    total.done += 'added' in report ? report.added : report.changed;
    if (total.blockers.length === 0) total.blockers.push(...(report.blockers ?? []));
  }
  return total;
}

export const goneNote = (shown: number, done: number): string | false =>
  done < shown &&
  `${number(shown - done)} of the ${number(shown)} had moved on since the preview, and stayed as they were.`;

interface ChosenProps {
  readonly of: FlagReport | SendReport;
  readonly total: number;
}

/** What a preview counted, and what would stay stuck. */
export function Chosen({ of: { first = [], blockers = [] }, total }: ChosenProps): VNode {
  const several = new Set(first.map(({ destination }) => destination)).size > 1;
  return (
    <>
      {first.length > 0 && (
        <ul class="named" aria-label="Chosen">
          {first.map((one) => (
            <li>
              <EventLink of={one} />
              {several && <span class="quiet"> for {one.destination}</span>}
            </li>
          ))}
          {total > first.length && <li class="quiet">and {number(total - first.length)} more</li>}
        </ul>
      )}
      <Blockers of={blockers} />
    </>
  );
}

export function Blockers({ of }: { of: readonly DeliveryRef[] }): VNode | null {
  if (of.length === 0) return null;
  return (
    <div class="note warn">
      <b>{of.length === 1 ? 'The key stays stuck' : 'Some keys stay stuck'}</b> until you re-drive
      or skip what blocks {of.length === 1 ? 'it' : 'them'}:
      <ul aria-label="Blockers">
        {of.map((one) => (
          <li>
            <EventLink of={one} /> (seq {one.seq}) {one.state === 'failed' ? 'has' : 'is'}{' '}
            {one.state} for {one.destination}
          </li>
        ))}
      </ul>
    </div>
  );
}
