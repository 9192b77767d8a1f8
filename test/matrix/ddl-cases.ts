// What DDL and DML can do to a captured table. Each starts from `table`, or else from THINGS, with the
// rows 1 to 6 in it, and with `secret` left out. Every secret starts with "hush".

export const THINGS =
  'create table things (id integer primary key, gone text, secret text, name text, n integer); alter table things drop gone';

export const PARTED = `create table things (id integer primary key, secret text, name text, n integer) partition by range (id);
  create table low partition of things for values from (0) to (4);
  create table high partition of things for values from (4) to (10)`;

const MOODS = `create type mood as enum ('sad', 'glad'); create domain feeling as mood; create type pair as (a mood, b text);
  ${THINGS}; alter table things add`;

const INSERT = `insert into things (id, secret, name, n) values (7, 'hush', 'new', 7)`;
const LATER = 'create table later partition of things for values from (10) to (20)';
const OFF = 'alter table things disable trigger user';
const ON = 'alter table things enable trigger user';
const UNSEEN = `update things set n = 0 where id in (1, 2); delete from things where id in (3, 4); ${INSERT}`;
const COPY = `create table copy (like things including all); insert into copy select * from things where id > 2;
  update copy set n = 0 where id = 3`;
const VIRTUAL = `${THINGS}; alter table things add total integer generated always as (n * 2)`;

/** The triggers alone append the events, this many. */
export const EMITTED = {
  MERGE: {
    sql: `merge into things t using (values (1), (2), (7)) s (id) on t.id = s.id when matched and s.id = 1 then delete
      when matched then update set n = 0 when not matched then insert (id, secret) values (s.id, 'hush')`,
    events: 3,
  },
  COPY: { root: `copy things (id, name) from program 'printf "7\\ta\\n8\\tb\\n"'`, events: 2 },
  'ON CONFLICT': {
    sql: `insert into things (id) values (1), (2), (7) on conflict (id) do update set n = 0 where things.id = 2`,
    events: 2,
  },
  'a delete and an insert of one key in one statement': {
    sql: 'with gone as (delete from things where id = 1 returning id) insert into things (id) select id from gone',
    events: 2,
  },
  'cascades of a delete, an update and a TRUNCATE': {
    table: `create table owners (n integer primary key); insert into owners select generate_series(1, 7); ${THINGS};
      alter table things add foreign key (n) references owners on delete cascade on update set null`,
    sql: [
      'delete from owners where n = 1; update owners set n = 9 where n = 2',
      'truncate owners cascade',
    ],
    events: 7,
  },
  'writes with session_replication_role = replica': {
    root: `set local session_replication_role = replica; truncate things; ${INSERT}`,
    events: 7,
  },
  'a row that moves to another partition': {
    table: PARTED,
    sql: 'update things set id = 8 where id = 1',
    events: 2,
  },
  'TRUNCATE of one partition': { table: PARTED, sql: 'truncate low', events: 3 },
  'TRUNCATE of an empty table in repeatable read': {
    sql: ['truncate things', 'begin isolation level repeatable read; truncate things; commit'],
    events: 6,
  },
  'TRUNCATE of a table that it inherits from': {
    sql: [
      'create table parent (n integer); alter table things inherit parent',
      'update parent set n = 0 where n = 1',
      'truncate parent',
    ],
    events: 7,
  },
  'writes through a table that it has become a partition of': {
    sql: `create table whole (n integer, name text, id integer not null, secret text) partition by range (id);
      alter table whole attach partition things default; alter table whole rename secret to hidden;
      update whole set n = 0 where id = 1`,
    events: 1,
  },
  'writes to a stored generated column': {
    table: `${THINGS}; alter table things add total integer generated always as (n * 2) stored`,
    sql: `${INSERT}; update things set n = 0 where id = 1`,
    events: 2,
  },
  'writes to a virtual generated column': {
    version: 18,
    table: VIRTUAL,
    sql: `${INSERT}; update things set n = 0 where id = 1; update things set secret = 'hush!'`,
    events: 2,
  },
  'a virtual column that was let in, and changes with the secret': {
    version: 18,
    table: `${THINGS}; alter table things add has_secret boolean generated always as (secret is not null)`,
    options: { include: ['has_secret'] },
    sql: `update things set secret = case id when 1 then null else 'hush!' end where id in (1, 3)`,
    events: 1,
  },
  'writes after SET EXPRESSION has made a column read the secret': {
    version: 17,
    table: `${THINGS}; alter table things add hidden text generated always as (null::text) stored`,
    sql: 'alter table things alter hidden set expression as (secret); update things set n = 0',
    events: 6,
  },
  'writes to a partition whose own expression reads the secret': {
    version: 17,
    table: `${PARTED}; alter table things add hidden text generated always as (null::text) stored`,
    sql: 'alter table low alter hidden set expression as (secret); update things set n = 0',
    events: 6,
  },
  'writes after a rename and SET SCHEMA': {
    sql: `alter table things rename to items; alter table items set schema elsewhere; update elsewhere.items set n = 0 where id = 1`,
    now: 'elsewhere.items',
    events: 1,
  },
  'writes after a new primary key, while the old one stays unique': {
    sql: `alter table things add unique (id), drop constraint things_pkey, add primary key (name); ${INSERT}`,
    events: 1,
  },
};

/** No event follows, not even for the rows whose events were pruned. */
export const HARMLESS = {
  'VACUUM FULL, CLUSTER, an index and ANALYZE': {
    sql: [
      'vacuum full things',
      'create index on things (n); cluster things using things_pkey; reindex table things; analyze things',
    ],
  },
  'VACUUM FULL of a table with a column that was added with a default': {
    table: `${THINGS}; insert into things (id) values (0); alter table things add size integer default 5`,
    sql: 'vacuum full things',
  },
  'a column without a default': { sql: 'alter table things add size integer' },
  'a default, a constraint, a comment and a grant': {
    sql: `alter table things alter n set default 5, alter name set not null, add check (n > 0);
      comment on column things.n is 'x'; grant select (n) on things to other`,
  },
  'a longer varchar, and then text': {
    table: `${THINGS}; alter table things alter name type varchar(10)`,
    sql: 'alter table things alter name type varchar(20); alter table things alter name type text',
  },
  'a new enum label, and a new name for the type': {
    table: `${MOODS} mood mood default 'sad'`,
    sql: `alter type mood add value 'mad' before 'sad'; alter type mood rename to temper`,
  },
  'a rename, a new type and the end of the secret column': {
    sql: [
      'alter table things rename secret to hidden',
      'alter table things alter hidden type varchar(30)',
      'alter table things drop hidden',
    ],
  },
  'SET EXPRESSION of a secret column': {
    version: 17,
    table: `${THINGS}; alter table things add hidden text generated always as (secret) stored`,
    sql: `alter table things alter hidden set expression as (secret || '!')`,
  },
  'an empty partition': { table: PARTED, sql: LATER },
  'triggers that were off while nothing was written': { sql: [OFF, ON] },
  'SET UNLOGGED': { sql: 'alter table things set unlogged' },
};

/** Until a relay has looked, the capture is not active, for this cause. The relay then appends this many events. */
export const CAUGHT_UP = {
  'a column with a default': {
    sql: 'alter table things add size integer default 5',
    cause: 'column "size"',
    events: 6,
  },
  'a column with a default, and then VACUUM FULL': {
    sql: ['alter table things add size integer default 5', 'vacuum full things'],
    cause: 'column "size"',
    events: 6,
  },
  'a column with a default, in a partitioned table': {
    table: PARTED,
    sql: 'alter table things add size integer default 5',
    cause: 'column "size"',
    events: 6,
  },
  'SET EXPRESSION in one partition': {
    version: 17,
    table: `${PARTED}; alter table things add total integer generated always as (n * 2) stored`,
    sql: 'alter table low alter total set expression as (n * 3)',
    cause: 'rewritten',
    events: 3,
  },
  'an identity column': {
    sql: 'alter table things add size integer generated always as identity',
    cause: 'column "size"',
    events: 6,
  },
  'a stored generated column': {
    sql: 'alter table things add total integer generated always as (n * 2) stored',
    cause: 'column "total"',
    events: 6,
  },
  'a virtual generated column, and a write before the look': {
    version: 18,
    sql: ['alter table things add total integer generated always as (n * 2)', INSERT],
    cause: 'column "total"',
    events: 6,
  },
  'SET EXPRESSION of a virtual column': {
    version: 18,
    table: VIRTUAL,
    sql: 'alter table things alter total set expression as (n * 3)',
    cause: 'column "total"',
    events: 6,
  },
  'SET EXPRESSION of a stored column': {
    version: 17,
    table: `${VIRTUAL} stored`,
    sql: 'alter table things alter total set expression as (n * 3)',
    cause: 'rewritten',
    events: 6,
  },
  'a dropped column': { sql: 'alter table things drop n', cause: 'column "n"', events: 6 },
  'a renamed column': { sql: 'alter table things rename n to m', cause: 'column "n"', events: 6 },
  'two columns that swap their names': {
    table: `${THINGS}; alter table things add m integer default 0`,
    sql: 'alter table things rename n to x; alter table things rename m to n; alter table things rename x to m',
    cause: 'column "m"',
    events: 6,
  },
  'a column that is dropped and added again': {
    sql: 'alter table things drop n, add n integer',
    cause: 'column "n"',
    events: 6,
  },
  'a new type, with a rewrite': {
    sql: 'alter table things alter n type text',
    cause: 'column "n"',
    events: 6,
  },
  'a new type, without a rewrite': {
    table: `${THINGS}; alter table things add at timestamp default '2020-01-01'`,
    sql: `set local timezone = 'UTC'; alter table things alter at type timestamptz`,
    cause: 'column "at"',
    events: 6,
  },
  'the same type, with USING': {
    sql: 'alter table things alter n type integer using n * 100',
    cause: 'rewritten',
    events: 6,
  },
  'new keys, through USING': {
    sql: 'alter table things alter id type integer using id + 3',
    cause: 'its key',
    events: 9,
  },
  'a key whose old ids do not fit its new type': {
    sql: 'alter table things alter id type uuid using md5(id::text)::uuid',
    cause: 'its key',
    events: 12,
  },
  'a bigint column that takes the place of the key': {
    table: `${THINGS}; alter table things add wide bigint generated always as identity`,
    sql: [
      `alter table things drop constraint things_pkey, alter id drop not null, add primary key (wide);
       alter table things rename id to narrow; alter table things rename wide to id`,
      'insert into things (n) values (7)',
    ],
    cause: 'its key',
    events: 6,
  },
  'a renamed enum label': {
    table: `${MOODS} mood mood default 'sad'`,
    sql: `alter type mood rename value 'sad' to 'blue'`,
    cause: 'column "mood"',
    events: 6,
  },
  'enum labels that swap, under an array of a domain': {
    table: `${MOODS} moods feeling[] default '{sad}'`,
    sql: `alter type mood rename value 'sad' to 'x'; alter type mood rename value 'glad' to 'sad';
      alter type mood rename value 'x' to 'glad'`,
    cause: 'column "moods"',
    events: 6,
  },
  'a renamed attribute of a composite type': {
    table: `${MOODS} pair pair default '(sad,b)'`,
    sql: 'alter type pair rename attribute a to c',
    cause: 'column "pair"',
    events: 6,
  },
  'a write while a column had another name': {
    sql: [
      'alter table things rename n to m',
      'update things set m = 0 where id = 1',
      'alter table things rename m to n',
    ],
    events: 1,
  },
  'a dropped partition': { table: PARTED, sql: 'drop table low', cause: 'dropped', events: 3 },
  'a detached partition, which is then written and emptied': {
    table: PARTED,
    sql: [
      'alter table things detach partition low concurrently',
      'set transaction isolation level repeatable read; update low set n = 0; truncate low',
    ],
    cause: 'detached',
    events: 3,
  },
  'an attached partition with rows': {
    table: PARTED,
    sql: `create table later (n integer, name text, secret text, id integer not null);
      insert into later values (1, 'a', 'hush', 11), (2, 'b', 'hush', 12);
      alter table things attach partition later for values from (10) to (20)`,
    cause: 'partition is new',
    events: 2,
  },
  'a partition that is detached, changed and attached again': {
    table: PARTED,
    sql: [
      'alter table things detach partition low',
      'update low set n = 0 where id = 1; delete from low where id = 2',
      'alter table things attach partition low for values from (0) to (4)',
    ],
    cause: 'trigger',
    events: 2,
  },
  'a new partition that is filled and emptied': {
    table: PARTED,
    sql: [LATER, 'insert into things values (11)', 'truncate later'],
    cause: 'partition is new',
    events: 1,
  },
  'a partition that comes, is filled and goes between two looks': {
    table: PARTED,
    sql: [LATER, 'insert into things values (11)', 'drop table later'],
    cause: 'dropped',
    events: 1,
  },
  'a disabled trigger': { sql: [OFF, UNSEEN], cause: 'off or gone', events: 5 },
  'a trigger that is disabled and enabled again between two looks': {
    sql: `${OFF}; ${UNSEEN}; alter table things enable always trigger outbox_capture,
      enable always trigger outbox_capture_truncate`,
    cause: 'has been off',
    events: 5,
  },
  'ENABLE TRIGGER, and then writes with session_replication_role = replica': {
    sql: ON,
    root: `set local session_replication_role = replica; ${UNSEEN}`,
    cause: 'off or gone',
    events: 5,
  },
  'dropped triggers and a TRUNCATE': {
    sql: 'drop trigger outbox_capture on things; drop trigger outbox_capture_truncate on things; truncate things',
    cause: 'off or gone',
    events: 6,
  },
  'a disabled trigger on one partition': {
    table: PARTED,
    sql: 'alter table low disable trigger user; update things set n = 0 where id in (1, 5)',
    cause: 'off or gone',
    events: 1,
  },
  'a copy that is renamed into the place of the dropped table': {
    sql: `${COPY}; drop table things; alter table copy rename to things`,
    cause: 'taken its name',
    events: 5,
  },
  'a copy that is renamed into place, while the old table stays': {
    sql: `${COPY}; alter table things rename to old; alter table copy rename to things`,
    afterwards: 'update old set n = 100',
    cause: 'taken its name',
    events: 5,
  },
  'a partitioned table that takes its name, and takes it as a partition': {
    sql: `alter table things rename to old; create table things (like old including indexes) partition by range (id);
      alter table things attach partition old for values from (0) to (7);
      create table rest partition of things default; ${INSERT}`,
    cause: 'taken its name',
    events: 4,
  },
};

/** The statement fails with this message, and changes nothing. */
export const REFUSED = {
  'TRUNCATE in repeatable read': {
    sql: 'set transaction isolation level repeatable read; truncate things',
    message: 'Run it in read committed, or use DELETE',
  },
  'TRUNCATE of a partition in serializable': {
    table: PARTED,
    sql: 'set transaction isolation level serializable; truncate low',
    message: 'Run it in read committed, or use DELETE',
  },
  'TRUNCATE under forced row security': {
    sql: `alter table things enable row level security, force row level security;
      create policy few on things using (id < 3); truncate things`,
    message: 'row security hides rows',
  },
  'a write after the key column is dropped': {
    sql: 'alter table things drop id; delete from things',
    message: 'lost its key column "id"',
  },
  'a row without a key': {
    sql: 'alter table things drop constraint things_pkey, alter id drop not null; insert into things (n) values (1)',
    message: 'lost its key column "id"',
  },
};

/** A relay appends nothing, and says this. It all comes right after `mend`, and `capture add` with `add` if that is given. */
export const STUCK = {
  'a dropped table': {
    sql: `${COPY}; drop table things`,
    problem: /has been dropped.*ferrybox capture remove/,
    mend: 'alter table copy rename to things',
  },
  'a table that inherits from it': {
    sql: 'create table child () inherits (things); insert into child (id) values (7)',
    problem: /inherit from it.*NO INHERIT/,
    mend: 'alter table child no inherit things',
  },
  'another primary key': {
    sql: 'alter table things drop constraint things_pkey, add primary key (name, n)',
    problem: /another primary key.*ferrybox capture add/,
    add: {},
    id: `name || '/' || n`,
  },
  'no primary key': {
    sql: 'alter table things drop constraint things_pkey',
    problem: /needs a primary key/,
    mend: 'alter table things add primary key (id)',
  },
  'a change under forced row security': {
    sql: `${OFF}; ${UNSEEN}; alter table things enable row level security, force row level security`,
    problem: /row security would hide rows.*BYPASSRLS/,
    mend: 'alter table things no force row level security',
  },
  'a disabled trigger on a table of another owner': {
    sql: [OFF, UNSEEN],
    root: 'alter table things owner to other; grant all on things to owner',
    problem: /off or gone.*must be owner.*ferrybox capture add/,
    mend: 'alter table things owner to owner',
  },
  'a copy that has the secret under another name': {
    sql: `${COPY}; alter table copy rename secret to hidden; drop table things; alter table copy rename to things; ${INSERT.replace('secret', 'hidden')}`,
    problem: /"secret" was left out.*--exclude/,
    refused: 'may have it under another name',
    add: { exclude: ['hidden'] },
  },
  'a copy without the secret': {
    sql: `${COPY}; alter table copy drop secret; drop table things; alter table copy rename to things`,
    problem: /"secret" was left out.*--include/,
    add: { include: ['secret'] },
  },
  'an unrelated table that takes its old name': {
    sql: `alter table things rename to items; create table things (id integer primary key, secret text, pin text);
      insert into things values (1, 'hush', 'hush')`,
    problem: /a table with other columns/,
    add: { table: 'items' },
    now: 'items',
  },
  'a default that makes the rows too large': {
    sql: `alter table things add blob text default repeat('x', 4200000 + random()::integer)`,
    problem: /is over 4194304 bytes.*--exclude/,
    add: { exclude: ['blob'] },
    without: ['blob'],
  },
};

/** Ways for the secret to come by another name, which is then `hidden`. */
export const DISGUISES = {
  'a rename': 'alter table things rename secret to hidden',
  'a rename, and a new column with the old name':
    'alter table things rename secret to hidden; alter table things add secret text',
  'a rename and a new type':
    'alter table things rename secret to hidden; alter table things alter hidden type varchar(40)',
  'a rename of the key too':
    'alter table things rename secret to hidden; alter table things rename id to no',
  'a generated column that copies it': `alter table things add hidden text generated always as (secret || '!') stored`,
};
