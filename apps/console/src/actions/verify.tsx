import type { VNode } from 'preact';
import type { DestinationStatus, VerifyReport } from '#store/reports';
import { count, number, span } from '../format.js';
import { forOutbox } from '../outbox.js';
import { KeyLink } from '../parts/labels.js';
import { Text } from '../parts/text.js';
import type { Action, Outcome } from './action.js';
import { inRequests, resultOf, start } from './operate.js';

const COUNTS = ['checked', 'missing', 'altered', 'unexpected', 'unverified'] as const;

export function verify({ destination, keeps }: DestinationStatus): Action {
  const title = `Verify ${destination}`;
  const rows = keeps === 'log' ? 'each event it was sent' : 'the newest event of each key';
  return {
    verb: 'Verify',
    title,
    plan: {
      headline: `Compares the rows of ${destination} with ${rows}.`,
      notes: [
        'It reads the whole store, changes nothing there, and lists the rows that are missing, altered or unexpected. You can then repair them.',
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
    title,
    chunked: true,
    plan: {
      headline: `${count(repairable, 'row')} will be ${found.lost > 0 ? 'sent again or removed' : 'sent again'}.`,
      notes: [
        'It compares once more, and mends those of the rows that it found which still differ.',
        left > 0 && `It cannot mend the other ${count(left, 'row')}.`,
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
          headline: `Re-drove ${count(redriven, 'delivery')}${removed > 0 ? `, and removed ${count(removed, 'row')}` : ''}. Verify again once nothing is owed.`,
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
    const headline = `${destination} differs in ${count(missing + altered + unexpected, 'row')}.`;
    return { tone: 'bad', headline, details };
  }
  if (unverified === 0)
    return { tone: 'good', headline: `${destination} matches the outbox.`, details };
  const headline = `No difference found, but ${count(unverified, 'row')} could not be judged.`;
  return { tone: 'warn', headline, details };
}

function Findings({ report }: { report: VerifyReport }): VNode {
  const { findings, notes, missing, altered, unexpected, durationSeconds } = report;
  return (
    <>
      <dl class="counts">
        {COUNTS.map((name) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{number(report[name])}</dd>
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
        It took {span(durationSeconds)}.
        {findings.length < missing + altered + unexpected &&
          ` The first ${findings.length} are listed.`}
      </p>
    </>
  );
}
