import { Outage, Refusal } from 'ferrybox';
import { HTTP, TOKEN } from '../pull/consumer.js';
import { cleanUpNow } from '../support/cleanup.js';
import { outboxDatabase } from '../support/database.js';
import { register, runRelay } from '../support/relay.js';
import { eventually, gate, range, sleep } from '../support/wait.js';
import { startConsumers } from './consumers.js';
import { filteredMirror, payloadOf } from './filtered-mirror.js';
import { Model } from './model.js';
import { replicatedDatabase } from './replicated.js';
import { MemoryStore } from './store.js';

const LEASE_MS = 10_000;

/** Plays a scenario on a real schema with two real relays, and throws where they part from the model. */
async function play(db, { first, steps, mirrored }, patienceMs) {
  const model = new Model();
  const destinations = {};
  /** By "destination n", or by "* n" for every destination. */
  const faults = new Map();
  const faultOf = (name, n) => faults.get(`${name} ${n}`) ?? faults.get(`* ${n}`);
  const writers = await Promise.all(
    range(4).map(async () => ({ client: await db.session(), events: undefined })),
  );
  const stores = new Map<string, MemoryStore>();
  const mirror = mirrored ? await filteredMirror() : undefined;
  const consumers = [];
  let operator = await db.session();
  let [stall, stalled, numbers, relays, standby] = [gate(), gate(), 0, [], undefined];

  const sinkFor = (name, { batchSize, concurrency }) => ({
    batchSize,
    concurrency,
    ...(stores.has(name) && { keeps: 'log', marks: stores.get(name).marks }),
    async write(stored, { stamp }) {
      const beganAt = model.now();
      const events = stored.map(({ payloadJson, key, keyVersion, epoch = 0 }) => ({
        epoch,
        n: JSON.parse(payloadJson).n,
        key,
        version: Number(keyVersion),
      }));
      const having = (fault) => events.filter(({ n }) => faultOf(name, n) === fault);
      if (having('stall').length > 0) await (stalled.open(), stall.opened);
      if (having('outage').length > 0) throw new Outage('down');
      if (having('error').length > 0) throw new Error('not now');
      for (const { n } of having('refusal')) model.refuse(name, n, beganAt);
      if (having('refusal').length > 0) throw new Refusal('never');
      stores.get(name)?.write(events, stamp);
      for (const event of events) model.arrive(name, event, beganAt);
    },
  });

  /** For a consumer, an outage is its death. It also dies once between the work and the answer for some events. */
  function handlerFor(name) {
    const diedWith = new Set();
    return async (event, beganAt) => {
      const { n } = event;
      if (faultOf(name, n) === 'stall') await (stalled.open(), stall.opened);
      if (faultOf(name, n) === 'outage') return undefined;
      if (faultOf(name, n) === 'error') return 'nack';
      if (faultOf(name, n) === 'refusal') return (model.refuse(name, n, beganAt), 'refuse');
      model.arrive(name, event, beganAt);
      return n % 7 === 0 && diedWith.size < diedWith.add(n).size ? undefined : 'ack';
    };
  }

  const configured = () => ({ ...destinations, ...(mirror && { chosen: mirror.options }) });

  function lift(...kinds) {
    for (const [where, fault] of faults) if (kinds.includes(fault)) faults.delete(where);
    stall.open();
    [stall, stalled] = [gate(), gate()];
  }

  const endOperator = () => operator.getTransactionStatus() === 'T' && operator.query('commit');

  async function restart(whileStopped) {
    await endOperator();
    lift('stall');
    await Promise.all(relays.map((relay) => relay.stop()));
    await Promise.all(consumers.map((some) => some.caughtUp()));
    await whileStopped();
    const options = { pollMs: 10, leaseMs: LEASE_MS, shutdownTimeoutMs: 30_000, ...HTTP };
    relays = await Promise.all(
      range(2).map(() => runRelay(db.forRelays ?? db, configured(), options)),
    );
  }

  const rowsOf = (name) =>
    db.rows(
      `select e.payload -> 'n' as n, d.processed, d.failed_at is not null as failed
       from outbox.deliveries d join outbox.events e on e.seq = d.event_seq where d.destination = $1`,
      [name],
    );

  async function expectLossesReported() {
    const reported = await db.column(
      'select destination from outbox.status where divergence is not null',
    );
    if (model.lost.size === 0)
      return expect({ reportedWithNoLoss: reported }).toEqual({ reportedWithNoLoss: [] });
    const holders = [...stores.keys()].filter((name) =>
      [...model.lost].some((n) => stores.get(name).held.has(n)),
    );
    expect({ unreported: holders.filter((name) => !reported.includes(name)) }).toEqual({
      unreported: [],
    });
  }

  function pick({ destination, back }) {
    const names = Object.keys(destinations);
    const chosen = back === 'all' ? model.events : model.events.slice(-1 - back).slice(0, 1);
    return { name: names[destination % names.length], chosen: chosen.map(({ n }) => n) };
  }

  async function writeFlags({ name, chosen }, processed, { forced = false, leftOpen }) {
    if (operator.getTransactionStatus() !== 'T') await operator.query('begin');
    await operator.query(`select set_config('outbox.force', $1, true)`, [forced ? name : '']);
    await operator.query(
      `update outbox.deliveries set processed = $1
       where destination = any ($2) and event_seq in (select seq from outbox.events where (payload ->> 'n')::int = any ($3))`,
      // The filtered mirror has every reset too, and must not go back to an old snapshot for one.
      [processed, processed ? [name] : [name, 'chosen'], chosen],
    );
    if (!leftOpen) await endOperator();
  }

  const actions = {
    async begin({ writer, isolation = 'read committed' }) {
      if (writers[writer].events) return;
      writers[writer].events = [];
      await writers[writer].client.query(`begin isolation level ${isolation}; select`);
    },
    async append({ writer, key, fault = null }) {
      // It would wait for the other transaction, which only a later step can end.
      if (
        key !== null &&
        writers.some(
          ({ events }, other) => other !== writer && events?.some((event) => event.key === key),
        )
      )
        return;
      await actions.begin({ writer });
      const n = ++numbers;
      if (fault) faults.set(`* ${n}`, fault);
      writers[writer].events.push({ n, key });
      await writers[writer].client
        .query(`select outbox.append($1, $2, $3)`, [
          key === null ? 'note' : 'test',
          key,
          payloadOf(n),
        ])
        .catch((error) => {
          if (error.code !== '40001') throw error;
          return actions.rollback({ writer });
        });
    },
    async commit({ writer }) {
      model.commit(writers[writer].events ?? []);
      await actions.rollback({ writer }, 'commit');
    },
    async rollback({ writer }, command = 'rollback') {
      if (writers[writer].events) await writers[writer].client.query(command);
      writers[writer].events = undefined;
    },
    async write({ keys, fault }) {
      for (const [index, key] of keys.entries())
        await actions.append({ writer: 3, key, fault: index === 0 ? fault : null });
      await actions.commit({ writer: 3 });
    },
    break(step) {
      const { name, chosen } = pick(step);
      for (const n of chosen) faults.set(`${name} ${n}`, step.fault);
    },
    mend: () => lift('error', 'refusal', 'stall', 'outage'),
    async reset(step) {
      const target = pick(step);
      model.reset(target.name, target.chosen, step.forced);
      await writeFlags(target, false, step);
    },
    async skip(step) {
      const target = pick(step);
      model.skip(target.name, target.chosen);
      await writeFlags(target, true, step);
    },
    async 'lose leases'() {
      model.loseLeases();
      await db.rows(`update outbox.leases set expires_at = now()`);
    },
    async 'add destination'({ from, kind, onFailure, ...sink }) {
      const name = `d${model.destinations.size}`;
      // A registration that a failover loses is beyond the model.
      if (model.destinations.size === 3 || standby) return;
      const sideEffect = kind === 'side effect';
      if (kind === 'store') stores.set(name, new MemoryStore());
      await restart(() => {
        model.addDestination(name, { from, sideEffect, onFailure });
        destinations[name] = {
          ...(kind === 'pull'
            ? { sink: 'pull', token: `${TOKEN}-${name}` }
            : { sink: sinkFor(name, sink as any) }),
          types: ['test', 'note'],
          from,
          sideEffect,
          onFailure,
          backoff: { initialMs: 5, maxMs: 20 },
        };
      });
      if (kind !== 'pull') return;
      const options = {
        max: sink.batchSize,
        model,
        relays: () => relays,
        handle: handlerFor(name),
      };
      consumers.push(startConsumers(name, destinations[name].token, options));
    },
    'back up stores': () => stores.forEach((store) => store.backUp()),
    'restore stores'({ to }) {
      for (const [name, store] of stores) model.restoreStore(name, store.restore(to));
    },
    async lag() {
      await endOperator();
      standby = await db.cluster.standby();
      await standby.lag();
      model.lag();
    },
    async 'fail over'({ keys, answered }) {
      await endOperator();
      const promoted = standby ?? (await db.cluster.standby());
      // A call that stalls is given time to begin, unless its key is held.
      await Promise.race([stalled.opened, sleep(300)]);
      db.forRelays.refuse();
      await promoted.promote(standby ? 'crash' : 'cleanly');
      model.failOver();
      standby = undefined;
      operator = await db.session();
      for (const writer of writers)
        Object.assign(writer, { client: await db.session(), events: undefined });
      // The leases of relays that were restarted during the lag are back, and would take 10 s to run out.
      await operator.query('update outbox.leases set expires_at = now()');
      await actions.write({ keys, fault: null });
      // The relays then come back with confirmations in hand.
      if (answered) lift('stall');
      db.forRelays.restore();
    },
    pause: () => sleep(30),
    async settle(step) {
      await endOperator();
      lift('stall', 'outage');
      await eventually(async () => {
        if (model.violations.length > 0) return;
        // A new destination may wait for any transaction that is open.
        const waiting = writers.some(({ events }) => events)
          ? await db.column('select destination from outbox.backfills')
          : [];
        for (const name of Object.keys(destinations).filter((one) => !waiting.includes(one))) {
          expect(model.unsettled(name, await rowsOf(name), (n) => faultOf(name, n))).toEqual([]);
        }
        if (mirror) expect(await mirror.unsettled(model, await rowsOf('chosen'))).toEqual([]);
        await expectLossesReported();
      }, patienceMs);
      const observe = async () => {
        for (const name of Object.keys(destinations))
          model.observe(name, await rowsOf(name), { closed: step.restart });
      };
      await (step.restart ? restart(observe) : observe());
    },
  };

  try {
    await actions['add destination'](first);
    await register(db, configured());
    for (const step of steps) await actions[step.does](step);

    await actions.settle({});
    // Then, with every fault mended and one plain reset, everything that is wanted has to arrive.
    for (const writer of range(3, 0)) await actions.commit({ writer });
    actions.mend();
    for (const destination of range(model.destinations.size, 0))
      await actions.reset({ destination, back: 'all', forced: false });
    await actions.settle({});
  } finally {
    actions.mend();
    await endOperator();
    await Promise.all([...consumers, ...relays].map((running) => running.stop()));
  }
  expect(model.violations).toEqual([]);
}

export async function playOnNewDatabase(scenario, patienceMs, sabotage?) {
  try {
    const failsOver = scenario.steps.some(({ does }) => does === 'fail over');
    const db = await (failsOver ? replicatedDatabase() : outboxDatabase());
    await sabotage?.(db.pool);
    await play(db, scenario, patienceMs);
  } finally {
    await cleanUpNow();
  }
}
