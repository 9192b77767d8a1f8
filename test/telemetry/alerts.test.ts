import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { administered } from '../support/admin.js';
import { ROOT } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { recorder, runRelay } from '../support/relay.js';

const promtool = findProgram('promtool');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const namesIn = (text, pattern = /ferrybox_\w+/g) => [...new Set(text.match(pattern))].sort();

function expectToPass(args, input?) {
  const { status, stdout, stderr } = spawnSync(promtool, args, { cwd: ROOT, input });
  expect(`${status} ${stdout}${stderr}`).toMatch(/^0 /);
}

describeWith({ promtool }, 'Prometheus', () => {
  test('takes the alert rules, and fires each when it should', () => {
    expectToPass(['check', 'rules', 'docs/alerts.yml']);
    expectToPass(['test', 'rules', 'test/telemetry/alerts.test.yml']);
    const alerts = /Ferrybox[A-Z]\w+/g;
    expect(namesIn(read('test/telemetry/alerts.test.yml'), alerts)).toEqual(
      namesIn(read('docs/alerts.yml'), alerts),
    );
  });

  test('takes a scrape, which has every metric of the rules and the manual', async () => {
    const destinations = { main: { sink: recorder() } };
    const { db } = await administered(destinations);
    await db.append('a');
    await db.rows(`create table things (id integer primary key);
      select outbox.add_capture('things', null, null, null, '{}', false)`);
    await db.rows(`insert into outbox.verifications values ('main', now(), 1, 0, 0, 0, 0)`);
    await db.rows(
      `insert into outbox.scheduled_runs values ('retention', gen_random_uuid(), now(), now(), now())`,
    );
    const relay = await runRelay(db, destinations, { retention: { pruneAfter: '1d' } });
    await db.drained();

    const text = await relay.metrics();
    expectToPass(['check', 'metrics'], text);
    expect(namesIn(text, /^ferrybox_\w+/gm)).toEqual(
      expect.arrayContaining(namesIn(read('docs/alerts.yml'))),
    );
    expect(namesIn(read('docs/operating/telemetry.md'))).toEqual(
      namesIn(text, /(?<=^# TYPE )\w+/gm),
    );
  });
});
