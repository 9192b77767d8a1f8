// The tests of failover prove nothing unless these operations lose, and keep, just what they say.
import { ensureDatabase } from '../../apps/example/dev/src/local-postgres.js';
import { defer } from '../support/cleanup.js';
import { CLUSTER_PROGRAMS, dumpAndRestore, startCluster } from '../support/cluster.js';
import { connectTo } from '../support/database.js';
import { describeWith } from '../support/programs.js';

const stateAt = async (url) =>
  (
    await connectTo(url).rows(
      `select substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8)::int as timeline,
         array(select n from numbers order by n) as numbers`,
    )
  )[0];

describeWith(CLUSTER_PROGRAMS, 'a cluster', () => {
  test('loses only what a standby lagged by, and is copied whole', async () => {
    const cluster = await startCluster(defer);
    const run = (sql) => connectTo(cluster.url).rows(sql);
    await run('create table numbers (n int)');

    const lagging = await cluster.standby();
    await run('insert into numbers values (1)');
    await lagging.lag();
    await run('insert into numbers values (2)');
    await lagging.promote();
    expect(await stateAt(cluster.url)).toEqual({ timeline: 2, numbers: [1] });

    const current = await cluster.standby();
    await run('insert into numbers values (3)');
    await current.promote('cleanly');
    const state = { timeline: 3, numbers: [1, 3] };
    expect(await stateAt(cluster.url)).toEqual(state);

    expect(await stateAt((await cluster.clone()).url)).toEqual(state);
    const promoted = await cluster.clone({ promoted: true });
    expect(await stateAt(promoted.url)).toEqual({ ...state, timeline: 4 });
    const copy = await ensureDatabase(cluster.url, 'copy');
    await dumpAndRestore(cluster.url, copy);
    expect(await stateAt(copy)).toEqual(state);
  });
});
