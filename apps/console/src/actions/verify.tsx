import type { VNode } from 'preact';
import type { DestinationStatus, VerifyReport } from '#store/reports';
import { count, number, span } from '../format.js';
import { MEANINGS } from '../meanings.js';
import { forOutbox } from '../outbox.js';
import { KeyLink } from '../parts/labels.js';
import { Text } from '../parts/text.js';
import type { Action, Outcome } from './action.js';
import { inRequests, resultOf, start } from './operate.js';

const COUNTS = [
  ['checked', 'rows compared'],
  ['missing', 'should be there, but is not'],
  ['altered', 'differs from its event'],
  ['unexpected', 'belongs to no event'],
  ['unverified', 'could not be checked'],
] as const;

export function verify({ destination, keeps }: DestinationStatus): Action {
  const title = `Verify ${destination}`;
  const rows = keeps === 'log' ? 'the events that were sent to it' : 'the newest event of each key';
  return {
    verb: 'Verify',
    meaning: MEANINGS.verify,
    title,
    plan: {
      headline: `This compares the rows of ${destination} with ${rows}.`,
      notes: [
        'It reads every row in the destination, and changes none. It lists the rows that are missing, were changed, or should not be there. You can then repair them.',
      ],
      equivalent: { kind: 'command', text: forOutbox(`ferrybox verify ${destination}`) },
      confirm: title,
      async run(options) {
        const [id = ''] = await start('verify', [{ destination, select: true }]);
        const report = await resultOf<VerifyReport>(id, options);
        return { ...outcomeOf(report), next: report.repairable > 0 ? repair(report) : undefined };
      },
    },
  };
}

/** The verification before it is its dry run. */
function repair(found: VerifyReport): Action {
  const { destination, repairable } = found;
  const title = `Repair ${destination}`;
  const left = found.missing + found.altered + found.unexpected - repairable;
  return {
    verb: 'Repair',
    meaning: MEANINGS.repair,
    title,
    chunked: true,
    plan: {
      headline: `${count(repairable, 'row')} will be ${found.lost > 0 ? 'sent again or removed' : 'sent again'}.`,
      notes: [
        'The repair checks these rows again, and corrects those that are still wrong.',
        left > 0 && `${count(left, 'other row')} cannot be repaired this way.`,
      ],
      equivalent: { kind: 'command', text: forOutbox(`ferrybox verify ${destination} --repair`) },
      confirm: title,
      async run(options) {
        let [report, redriven, removed] = [found, 0, 0];
        const requests = inRequests({ destination, repair: true }, found);
        for (const id of await start('verify', requests)) {
          report = await resultOf<VerifyReport>(id, options);
          redriven += report.redriven;
          removed += report.removed;
        }
        if (redriven + removed === 0) return outcomeOf(report);
        return {
          tone: 'good',
          headline: `Queued ${count(redriven, 'delivery')} to be sent again${removed > 0 ? `, and removed ${count(removed, 'row')}` : ''}. Verify again when ${destination} has caught up.`,
          details: <Findings report={report} />,
        };
      },
    },
  };
}

function outcomeOf(report: VerifyReport): Outcome {
  const { destination, matches, missing, altered, unexpected, unverified } = report;
  const details = <Findings report={report} />;
  if (!matches) {
    const headline = `${destination} differs from the outbox in ${count(missing + altered + unexpected, 'row')}.`;
    return { tone: 'bad', headline, details };
  }
  if (unverified === 0)
    return { tone: 'good', headline: `${destination} matches the outbox.`, details };
  const headline = `No difference was found, but ${count(unverified, 'row')} could not be checked.`;
  return { tone: 'warn', headline, details };
}

function Findings({ report }: { report: VerifyReport }): VNode {
  const { findings, notes, missing, altered, unexpected, durationSeconds } = report;
  return (
    <>
      <dl class="counts">
        {COUNTS.map(([name, meaning]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>
              {number(report[name])} <small>{meaning}</small>
            </dd>
          </div>
        ))}
      </dl>
      {notes.map((note) => (
        <p>
          <Text>{note}</Text>
        </p>
      ))}
      {findings.length > 0 && (
        <ul class="findings" aria-label="Findings" tabIndex={0}>
          {findings.map(({ kind, key, id, seq, detail }) => (
            <li>
              <span class={`state ${kind === 'unexpected' ? 'warn' : 'bad'}`}>{kind}</span>
              <span>
                {key === null ? <Text>{id ?? ''}</Text> : <KeyLink name={key} />}{' '}
                {seq && `seq ${seq}: `}
                <Text>{detail}</Text>
              </span>
            </li>
          ))}
        </ul>
      )}
      <p>
        The verification took {span(durationSeconds)}.
        {findings.length < missing + altered + unexpected &&
          ` Only the first ${findings.length} differences are listed.`}
      </p>
    </>
  );
}
