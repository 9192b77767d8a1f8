import type { VNode } from 'preact';
import type { AuditEntry } from '#admin/reports.js';
import { number } from '../format.js';
import { Time } from '../parts/labels.js';
import { Empty, Loaded, Page } from '../parts/page.js';
import { LongText, Text } from '../parts/text.js';
import { usePolled } from '../poll.js';
import { useSession } from '../session.js';

const LIMIT = 200;
const COLUMNS = ['When', 'Action', 'Destination', 'Count', 'Who', 'Detail'];

export function AuditPage(): VNode {
  const audit = usePolled<AuditEntry[]>(`audit?limit=${LIMIT}`, useSession().revision);
  return (
    <Page
      title="Audit"
      lead="Every change made in the console, by a command or in SQL. Times are in UTC."
    >
      <Loaded from={audit}>
        {(entries) =>
          entries.length === 0 ? (
            <Empty title="Nothing has been changed yet.">
              Resets, skips, pauses, prunes and erasures will be listed here.
            </Empty>
          ) : (
            <div class="panel">
              <table class="audit">
                <thead>
                  <tr class="columns">
                    {COLUMNS.map((column) => (
                      <th key={column}>{column}</th>
                    ))}
                  </tr>
                </thead>
                <tbody>{entries.map(row)}</tbody>
              </table>
            </div>
          )
        }
      </Loaded>
      {audit.data?.length === LIMIT && (
        <p class="quiet">
          These are the newest {LIMIT}. The table <code>audit</code> has them all.
        </p>
      )}
    </Page>
  );
}

const row = ({ at, action, destination, count, actor, role, detailJson }: AuditEntry): VNode => (
  <tr>
    <td>
      <Time at={at} />
    </td>
    <td>
      <span class="tag">{action}</span>
    </td>
    <td>
      <b>{destination}</b>
    </td>
    <td>{number(count)}</td>
    <td>
      <Text>{actor ? `${actor} as ${role}` : role}</Text>
    </td>
    <td class="mono quiet">{detailJson !== '{}' && <LongText>{detailJson}</LongText>}</td>
  </tr>
);
