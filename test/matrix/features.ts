// Table definitions, each with what is done to it. Every step is one transaction in the source.

export interface Feature {
  readonly tables: string;
  readonly steps: readonly string[];
  /** In place of `tables`, where the mirror's differ. */
  readonly store?: string;
  /** The first major version of PostgreSQL that has it. */
  readonly since?: number;
}

const series = (count) => `from generate_series(1, ${count}) n`;

/** More rows than the batches of these mirrors hold. */
const MANY = 24;

function exchanging(column, value, constraint = 'unique (v)', rest = ''): Feature {
  return {
    tables: `create table t (id int primary key, v ${column}, ${constraint} deferrable); ${rest}`,
    store: `create table t (id int primary key, v ${column}, ${constraint}); ${rest}`,
    steps: [
      `insert into t select n, ${value} ${series(MANY)}`,
      `update t set v = o.v from t o where o.id = ${MANY + 1} - t.id`,
      `update t set v = o.v from t o where o.id = t.id % ${MANY} + 1`,
    ],
  };
}

const ACTIONS = ['no action', 'restrict', 'cascade', 'set null', 'set default'];

function onDelete(action): Feature {
  const acts = !['no action', 'restrict'].includes(action);
  const fill = `insert into p select n, 'p' || n ${series(MANY)}; insert into c select n, n ${series(MANY)}`;
  return {
    tables: `create table p (id int primary key, name text unique);
      create table c (id int primary key, p int default 1 references p on delete ${action})`,
    steps: [
      fill,
      `delete from c; delete from p; ${fill}`,
      `update c set p = 2 where p = 3; delete from p where id = 3`,
      `insert into p values (99, 'new'); update c set p = 99 where p = 4; delete from p where id = 4; update p set name = 'p4' where id = 99`,
      `${acts ? '' : 'delete from c where p > 10;'} delete from p where id > 10`,
    ],
  };
}

function onUpdate(action): Feature {
  const rename = (from, to) =>
    action === 'cascade'
      ? `update p set code = '${to}' where code = '${from}';`
      : `update c set code = null, waits = true where code = '${from}'; update p set code = '${to}' where code = '${from}';
         update c set code = '${to}', waits = false where waits;`;
  return {
    tables: `create table p (id int primary key, code text not null unique);
      create table c (id int primary key, code text default 'p1' references p (code) on update ${action}, waits bool default false)`,
    steps: [
      `insert into p select n, 'p' || n ${series(6)}; insert into c select n, 'p' || n ${series(6)}`,
      rename('p2', 'two'),
      `${rename('p3', 'three')} insert into p values (7, 'p3'); insert into c values (7, 'p3')`,
      `update p set id = id + 100`,
      ...(action === 'no action' || action === 'restrict'
        ? []
        : [
            rename('p4', 'x') + rename('p5', 'p4') + rename('x', 'p5'),
            `update p set code = 'six' where code = 'p6'`,
          ]),
    ],
  };
}

const plainSteps = [
  `insert into t (id, v) select n, n ${series(MANY)}`,
  'update t set v = v + 100 where id % 2 = 0; delete from t where id % 3 = 0',
];

export const FEATURES: Record<string, Feature> = {
  'a deferrable primary key': {
    tables: 'create table t (id int primary key, v int)',
    store: 'create table t (id int primary key deferrable, v int)',
    steps: [...plainSteps, `update t set id = -id; update t set id = ${MANY + 1} + id`],
  },
  'a deferred unique constraint': {
    ...exchanging('int', 'n'),
    store: 'create table t (id int primary key, v int unique deferrable initially deferred)',
  },
  'a deferrable exclusion constraint': {
    ...exchanging('int4range', 'int4range(n, n + 1)', 'exclude using gist (v with &&)'),
    store: undefined,
  },
  'an exclusion constraint': exchanging(
    'int4range not null',
    'int4range(n, n + 1)',
    'exclude using gist (v with &&)',
  ),
  // With a child that a delete would take along, so these rows must stay where they are.
  ...Object.fromEntries(
    [
      ['inet', `'10.0.0.0'::inet + n`],
      ['int not null check (v > 0)', 'n'],
      [`varchar(40) not null check (v like '%@%')`, `n || '@example.com'`],
      ['uuid not null', 'gen_random_uuid()'],
      ['date not null', `'2026-01-01'::date + n`],
    ].map(([column, value]) => [
      `a unique ${column}`,
      exchanging(
        column,
        value,
        undefined,
        'create table c (id int primary key references t on delete cascade)',
      ),
    ]),
  ),
  'a unique column with no value to spare': exchanging(
    `int not null check (v between 1 and ${MANY})`,
    'n',
  ),
  'unique indexes on an expression and on some rows': {
    tables: `create table t (id int primary key, email text not null, owner int not null, main bool not null);
      create unique index on t (lower(email)); create unique index on t (owner) where main`,
    steps: [
      `insert into t values (1, 'A', 1, true), (2, 'B', 1, false)`,
      `update t set email = 'x', main = false where id = 1; update t set email = 'a', main = true where id = 2; update t set email = 'b' where id = 1`,
    ],
  },
  'check constraints': {
    tables: 'create table t (id int primary key check (id > 0), v int, check (v >= id))',
    steps: plainSteps,
  },

  ...Object.fromEntries(ACTIONS.map((action) => [`on delete ${action}`, onDelete(action)])),
  ...Object.fromEntries(ACTIONS.map((action) => [`on update ${action}`, onUpdate(action)])),
  'a row that takes over the value by which a deleted one was referred to': {
    tables: `create table p (id int primary key, code text not null unique);
      create table c (id int primary key, code text references p (code) on delete cascade);
      create table d (id int primary key, code text references p (code) on delete set null on update cascade)`,
    steps: [
      `insert into p values (1, 'a'), (2, 'b'); insert into c values (1, 'a'); insert into d values (1, 'a'), (2, 'b')`,
      `delete from p where id = 1; update p set code = 'a'; insert into c values (1, 'a'), (2, 'a'); update d set code = 'a'`,
    ],
  },
  'a cascade into the primary keys of two generations': {
    tables: `create table p (id int primary key, name text unique);
      create table c (p int references p on update cascade on delete cascade, n int, primary key (p, n));
      create table g (id int primary key, p int, n int, foreign key (p, n) references c on update cascade on delete cascade)`,
    steps: [
      `insert into p select n, n ${series(9)}; insert into c select n, 1 ${series(9)}; insert into g select n, n, 1 ${series(9)}`,
      'update p set id = id + 10',
      'delete from p where id > 15',
    ],
  },
  'a table that refers to itself': {
    tables: 'create table t (id int primary key, parent int references t on delete cascade)',
    steps: [
      `insert into t select n, nullif(n + 1, ${MANY + 1}) ${series(MANY)}`,
      'update t set parent = 20 where id = 10; delete from t where id = 15',
      `create temp table was on commit drop as table t; delete from t; insert into t table was`,
      `update t set parent = 1 where id = ${MANY}`,
      'delete from t where id = 5',
    ],
  },
  ...Object.fromEntries(
    ['deferrable initially deferred', 'not deferrable'].map((timing) => [
      `a cycle of foreign keys that are ${timing}`,
      {
        tables: `create table a (id int primary key, b int not null); create table b (id int primary key, a int not null references a ${timing});
          alter table a add foreign key (b) references b ${timing}`,
        steps: [
          `with one as (insert into a select n, n ${series(MANY)}) insert into b select n, n % ${MANY} + 1 ${series(MANY)}`,
          `with one as (delete from a where id > 2), two as (update b set a = 1 where id <= 2) delete from b where id > 2`,
        ],
      },
    ]),
  ),

  'generated columns': {
    tables: `create table t (id int primary key, v int, twice int not null generated always as (v * 2) stored unique)`,
    steps: [
      ...plainSteps,
      'update t set v = 0 where id = 1; update t set v = 1 where id = 2; update t set v = 102 where id = 1',
    ],
  },
  'a generated primary key': {
    tables: 'create table t (v int, id int generated always as (v * 2) stored primary key)',
    steps: [`insert into t select n ${series(9)}`, 'update t set v = v + 100 where v > 5'],
  },
  'identity columns': {
    tables: `create table t (id int generated always as identity primary key, v int,
      ticket int generated always as identity, serial int generated by default as identity)`,
    steps: [
      `insert into t (v) select n ${series(9)}`,
      'update t set v = 0 where id = 1; update t set ticket = default, serial = 77 where id = 2; update t set id = default where id = 3',
    ],
  },
  'partitions that rows move between': {
    tables: `create table t (id int, v int, primary key (id, v)) partition by range (v);
      create table low partition of t for values from (0) to (100); create table high partition of t default partition by hash (id);
      create table high0 partition of high for values with (modulus 2, remainder 0);
      create table high1 partition of high for values with (modulus 2, remainder 1);
      create table c (n int primary key, id int, v int, foreign key (id, v) references t on update cascade on delete cascade) partition by hash (n);
      create table c0 partition of c for values with (modulus 1, remainder 0)`,
    steps: [`${plainSteps[0]}; insert into c select n, n, n ${series(MANY)}`, plainSteps[1]],
  },
  'a table that inherits': {
    tables:
      'create table t (id int primary key, v int); create table heir (id int primary key, v int, more int)',
    store:
      'create table t (id int primary key, v int); create table heir (more int, primary key (id)) inherits (t)',
    steps: [
      `insert into heir select n, -n, n ${series(4)}`,
      plainSteps[0],
      'update only t set v = 0 where id = 1; delete from only t where id = 2; delete from heir where id = 3',
    ],
  },
  'a key in a collation that ignores case': {
    tables: `create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
      create table t (id text collate loose primary key, v text collate "C" unique)`,
    steps: [
      `insert into t select 'Ada' || n, n ${series(MANY)}`,
      'update t set id = upper(id)',
      `update t set id = lower(id); delete from t where v = '1'`,
    ],
  },
  'row security': {
    tables: `create table t (id int primary key, v int); alter table t enable row level security;
      create policy positive on t using (id > 0)`,
    steps: plainSteps,
  },
  'triggers and rules that let a write through': {
    tables: `create table t (id int primary key, v int);
      create function pass() returns trigger language plpgsql as 'begin return coalesce(new, old); end';
      create trigger pass before insert or update or delete on t for each row execute function pass();
      create trigger skip before update on t for each row execute function suppress_redundant_updates_trigger();
      create rule tell as on insert to t do also notify inserted; create rule tell_too as on update to t do also notify updated`,
    steps: plainSteps,
  },

  'virtual generated columns': {
    since: 18,
    tables:
      'create table t (id int primary key, v int, twice int generated always as (v * 2) virtual)',
    steps: plainSteps,
  },
  'temporal keys': {
    since: 18,
    tables: `create table p (id int4range, valid daterange, v int, primary key (id, valid without overlaps));
      create table c (n int primary key, p int4range, valid daterange, foreign key (p, period valid) references p (id, period valid))`,
    steps: [
      `insert into p values ('[1,2)', '[2026-01-01,2027-01-01)', 1); insert into c values (1, '[1,2)', '[2026-03-01,2026-09-01)')`,
      `with cut as (update p set valid = '[2026-01-01,2026-06-01)' returning id) insert into p select id, '[2026-06-01,2027-01-01)', 2 from cut`,
      'update p set v = v + 1',
    ],
  },
  'constraints that are not enforced': {
    since: 18,
    tables: `create table p (id int primary key);
      create table c (id int primary key check (id < 0) not enforced, p int references p on delete cascade not enforced)`,
    steps: ['insert into p values (1); insert into c values (1, 1), (2, 2)', 'delete from p'],
  },
};
