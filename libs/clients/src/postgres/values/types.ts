import { plainArray } from '../arrays.js';
import type { Query } from '../call.js';
import { only } from '../database.js';

/** A column's type, down to its scalars. A domain counts as the type that it is over. */
export type ValueType = Scalar | Container;

export interface Scalar {
  readonly kind: 'scalar';
  /** As in `pg_type`, such as `float4`, or `enum`. */
  readonly name: string;
  /** For a cast, without the length or precision. */
  readonly sql: string;
  /** The length or precision as the server encodes it, or -1. */
  readonly modifier: number;
  readonly labels?: readonly string[] | null;
  /** For money: zero, as the server's locale writes it. */
  readonly zero?: string;
}

export interface Container {
  readonly kind: 'array' | 'range' | 'multirange' | 'composite';
  readonly sql: string;
  /** A composite's fields. The others have one, without a name. */
  readonly parts: { readonly name: string; readonly type: ValueType }[];
  readonly delimiter: string;
}

/** What the catalog says of a column's type. `base` is null unless the type is a plain scalar. */
export interface Declared {
  readonly oid: string;
  readonly modifier: number;
  readonly base: string | null;
  readonly sql: string;
}

interface Node extends Omit<Scalar, 'kind'> {
  readonly kind: ValueType['kind'] | 'domain';
  /** The number of each step down from the list of columns. */
  readonly place: string;
  readonly field: string;
  readonly delimiter: string;
}

const IS_ARRAY = `t.typsubscript = 'array_subscript_handler'::regproc and t.typname not in ('int2vector', 'oidvector')`;

// A geometry's modifier gives it an SRID, and takes nothing away.
const castSql = (modifier: string): string =>
  `format_type(t.oid, case when t.typname in ('geometry', 'geography') then ${modifier} else -1 end)`;

/** The fields of `Declared`, for the attribute `a` of the type `t`. */
export const DECLARED = `t.oid::text, a.atttypmod as modifier, ${castSql('a.atttypmod')} as sql,
  case when t.typtype = 'b' and t.typname <> 'money' and not (${IS_ARRAY}) then t.typname end as base`;

const NODES = `
  with recursive nodes (place, field, oid, modifier) as (
    select array[place::integer], ''::name, oid, modifier
    from unnest($1::oid[], $2::integer[]) with ordinality c (oid, modifier, place)
    union all
    select n.place || part.number, part.field, part.oid, part.modifier
    from nodes n join pg_type t on t.oid = n.oid, lateral (
      select 0, ''::name, t.typbasetype, t.typtypmod where t.typtype = 'd'
      union all select 0, '', t.typelem, n.modifier where ${IS_ARRAY}
      union all select 0, '', rngsubtype, -1 from pg_range where rngtypid = t.oid
      union all select 0, '', rngtypid, -1 from pg_range where rngmultitypid = t.oid
      union all select attnum, attname, atttypid, atttypmod from pg_attribute
        where attrelid = t.typrelid and attnum > 0 and not attisdropped) part (number, field, oid, modifier))
  select array_to_string(place, '.') as place, field, modifier, ${castSql('modifier')} as sql, t.typdelim as delimiter,
    case t.typtype when 'e' then 'enum' else t.typname end as name,
    case t.typtype when 'd' then 'domain' when 'r' then 'range' when 'm' then 'multirange' when 'c' then 'composite'
      else case when ${IS_ARRAY} then 'array' else 'scalar' end end as kind,
    (select json_agg(enumlabel) from pg_enum where enumtypid = t.oid) as labels, 0::money::text as zero
  from nodes n join pg_type t on t.oid = n.oid order by n.place`;

// The server makes values of these types itself, and reads none from text.
const UNWRITABLE =
  /^(pg_(node_tree|ndistinct|dependencies|mcv_list|brin_\w+_summary)|gtsvector|gtrgm|ghstore|ltree_gist|intbig_gkey|gbtreekey\w+|box2df|gidx)$/;

export async function resolveTypes(query: Query, all: readonly Declared[]): Promise<ValueType[]> {
  const others = all.filter(({ base }) => base === null);
  const nodes =
    others.length === 0
      ? []
      : await query<Node>(NODES, [
          plainArray(others.map(({ oid }) => oid)),
          plainArray(others.map(({ modifier }) => modifier)),
        ]);
  const below = new Map<string, Node[]>();
  for (const node of nodes) {
    const parent = node.place.replace(/\.?\d+$/, '');
    below.set(parent, [...(below.get(parent) ?? []), node]);
  }

  function typeOf({ kind, place, ...node }: Node): ValueType {
    if (kind === 'scalar') return { ...node, kind };
    const inner = below.get(place) ?? [];
    if (kind === 'domain') return typeOf(only(inner));
    const parts = inner.map((part) => ({ name: part.field, type: typeOf(part) }));
    return {
      kind,
      sql: node.sql,
      parts,
      delimiter: kind === 'array' ? only(inner).delimiter : ',',
    };
  }

  const resolved = (below.get('') ?? []).map(typeOf);
  return all.map(({ base, sql, modifier }) =>
    base === null ? (resolved.shift() as ValueType) : { kind: 'scalar', name: base, sql, modifier },
  );
}

export function isWritable(type: ValueType): boolean {
  if (type.kind === 'scalar') return !UNWRITABLE.test(type.name);
  return type.parts.every((part) => isWritable(part.type));
}

export function isJson(type: ValueType): boolean {
  return type.kind === 'scalar' && (type.name === 'json' || type.name === 'jsonb');
}
