import type { VNode } from 'preact';
import type { AuditEntry } from '#store/reports';
import { number } from '../format.js';
import { EventLink, KeyLink, Time } from '../parts/labels.js';
import { Empty, Loaded, Page, Table } from '../parts/page.js';
import { LongText, Text } from '../parts/text.js';
import { useLive } from '../poll.js';
import { href, withQuery } from '../route.js';

const LIMIT = 200;
const COLUMNS = ['When', 'Action', 'Destination', 'Count', 'Who', 'Events', 'Details'];

export function AuditPage({ before }: { before?: string }): VNode {
  const path = withQuery('audit', { limit: String(LIMIT), before });
  const audit = useLive<AuditEntry[]>(path);
  return (
    <Page
      title="Audit"
      lead="What operators and relays have changed, also in plain SQL. The newest is first. Times are in UTC."
      words={['re-drive', 'skip', 'repair', 'prune', 'erase', 'v1, v2, …']}
      tools={before && <a href={href('audit')}>Back to the newest entries</a>}
    >
      <Loaded from={audit}>
        {(entries) =>
          entries.length === 0 ? (
            <Empty title={before ? 'There is no older entry.' : 'Nothing has been changed yet.'}>
              Re-drives, repairs, skips, pauses, prunes and erasures will be listed here.
            </Empty>
          ) : (
            <Table name="Audit" columns={COLUMNS}>
              {entries.map(row)}
            </Table>
          )
        }
      </Loaded>
      {audit.data?.length === LIMIT && (
        <a class="button older" href={href('audit', { before: audit.data.at(-1)?.id })}>
          Older entries
        </a>
      )}
    </Page>
  );
}

function row(entry: AuditEntry): VNode {
  const { id, at, label, destination, count, actor, role, detailJson } = entry;
  return (
    <tr key={id}>
      <td>
        <Time at={at} />
      </td>
      <td>
        <span class="tag">{label}</span>
      </td>
      <td>
        <b>{destination}</b>
      </td>
      <td>{number(count)}</td>
      <td>
        {actor && <Text>{actor}</Text>}
        <div class="quiet">
          database role <Text>{role}</Text>
        </div>
      </td>
      <td>{eventsOf(entry)}</td>
      <td class="mono quiet">{detailJson !== '{}' && <LongText>{detailJson}</LongText>}</td>
    </tr>
  );
}

function eventsOf({ id, events, key, count, destination }: AuditEntry): VNode | null {
  if (events.length === 0 || destination === null)
    return key === null ? null : <KeyLink name={key} />;
  return (
    <ul class="named">
      {events.map((event) => (
        <li key={event.seq}>
          <EventLink of={event} />
        </li>
      ))}
      {count > events.length && (
        <li>
          <a href={href('events', { audit: id, destination })}>all {number(count)}</a>
        </li>
      )}
    </ul>
  );
}
