import type { VNode } from 'preact';
import type { Operation } from '#store/reports';
import { type Action, ActionButton, type Plan } from '../actions/action.js';
import { cancel } from '../actions/operate.js';
import { number } from '../format.js';
import { FilterFacts, Time } from '../parts/labels.js';
import { Text } from '../parts/text.js';
import { useLive } from '../poll.js';
import { useSession } from '../session.js';

const FAILURE_SHOWN_MS = 3_600_000;

/** Those that are running or have just failed, as the tab that started one may be gone. */
export function Operations(): VNode | null {
  const since = Date.parse(useSession().overview.now) - FAILURE_SHOWN_MS;
  const shown = useLive<Operation[]>('operations').data?.filter(
    ({ state, endedAt }) => !endedAt || (state === 'failed' && Date.parse(endedAt) > since),
  );
  if (!shown?.length) return null;
  return (
    <ul class="panel operations" aria-label="Operations">
      {shown.map(row)}
    </ul>
  );
}

function row({ id, kind, request, progress, actor, role, startedAt, error }: Operation): VNode {
  const label = request.repair
    ? 'repair'
    : { redrive: 're-drive', skip: 'skip', verify: 'verification' }[kind];
  return (
    <li key={id}>
      <span class="tag">{label}</span>
      <FilterFacts filter={request.filter ?? { destination: request.destination }} />
      <span class="quiet">
        started by <Text>{actor ?? role}</Text> at <Time at={startedAt} />
      </span>
      <span>
        <Text>{error ? `Failed: ${error.detail}` : `${number(progress.done)} done so far`}</Text>
      </span>
      {!error && <progress aria-label="Progress" value={progress.fraction ?? undefined} />}
      {!error && <ActionButton action={stop(id, `Stop the ${label}`)} subject={`the ${label}`} />}
    </li>
  );
}

function stop(id: string, title: string): Action {
  const run: Plan['run'] = async () => {
    const stopped = (await cancel(id)).state === 'cancelled';
    return { tone: 'good', headline: stopped ? 'Stopped.' : 'It had already ended.' };
  };
  const plan = {
    headline: 'Changes that were already made are kept.',
    notes: [],
    confirm: title,
    run,
  };
  return { verb: 'Stop', title, plan };
}
