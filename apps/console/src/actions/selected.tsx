import type { VNode } from 'preact';
import type { DeliveryRef, FlagReport, SendReport } from '#store/reports';
import { change, type RunOptions } from '../api.js';
import { number } from '../format.js';
import { EventLink } from '../parts/labels.js';
import type { Plan } from './action.js';
import { inRequests, resultOf, start } from './operate.js';

type Report = FlagReport | SendReport;

/** The headline of an outcome, and what to say below it. */
export type Told = [headline: string, ...notes: Plan['notes']];

const countOf = (report: Report): number => ('added' in report ? report.added : report.changed);

/** A dry run's report, and the parts of a plan that list and change what it counted. */
export async function preview<R extends Report>(
  path: string,
  request: object,
  options: RunOptions,
  tell: (done: number, stuck: boolean, shown: R) => Told,
): Promise<[R, Pick<Plan, 'details' | 'run'>]> {
  const shown = await change<R>(path, { ...request, dryRun: true, select: true }, options);
  const total = countOf(shown);
  const run: Plan['run'] = async (running) => {
    const { done, blockers } = await changeAll(path, inRequests(request, shown), running);
    const stuck = blockers.length > 0;
    const [headline, ...notes] = tell(done, stuck, shown);
    if (done < total) {
      notes.push(
        `This did not change ${number(total - done)} of the ${number(total)} in the preview, because their state had changed in the meantime.`,
      );
    }
    const details = (stuck || notes.length > 0) && (
      <>
        {notes.filter(Boolean).join(' ')}
        <Blockers of={blockers} />
      </>
    );
    return { tone: stuck ? 'warn' : 'good', headline, details };
  };
  return [shown, { details: <Chosen of={shown} />, run }];
}

async function changeAll(
  path: string,
  requests: readonly object[],
  { signal, onProgress }: RunOptions,
): Promise<{ done: number; blockers: DeliveryRef[] }> {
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
    total.done += countOf(report);
    if (total.blockers.length === 0) total.blockers.push(...(report.blockers ?? []));
  }
  return total;
}

/** What a preview counted, and what would stay stuck. */
function Chosen({ of }: { of: Report }): VNode {
  const { first = [], blockers = [] } = of;
  const more = countOf(of) - first.length;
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
          {more > 0 && <li class="quiet">and {number(more)} more</li>}
        </ul>
      )}
      <Blockers of={blockers} />
    </>
  );
}

function Blockers({ of }: { of: readonly DeliveryRef[] }): VNode | null {
  if (of.length === 0) return null;
  return (
    <div class="note warn">
      <b>{of.length === 1 ? 'The key stays blocked' : 'Some keys stay blocked'}</b> until you
      re-drive or skip {of.length === 1 ? 'this event' : 'these events'}:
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
