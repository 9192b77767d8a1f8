import { type EventValues, membersOf, partsOf, textOf } from '#core/json';
import type { Column } from './columns.js';
import { fromText } from './from-text.js';
import { type Container, isJson, type ValueType } from './types.js';
import { type Branch, inQuotes, partType, Unfit, type Value } from './value.js';

/** The scalars whose own JSON is an array. */
const LISTS = /^(jsonb?|int2vector|oidvector)$/;
/** These may be given as an array of numbers. */
const VECTORS = /^(vector|halfvec)$/;

const KINDS: Readonly<Record<string, string>> = { jsonb: 'json', float4: 'float', float8: 'float' };

/** What an event says that a column holds. Undefined if its path is absent. */
export function fromEvent({ source, shape }: Column, values: EventValues): Value | undefined {
  const json = values.at(source);
  if (json === undefined) return undefined;
  const literal = literalOf(source, shape, values);
  return literal === undefined ? fromJson(shape, json) : fromText(shape, literal);
}

/** The text that a capture sends along where JSON loses something, if the column is of that kind. */
function literalOf(source: string, type: ValueType, values: EventValues): string | undefined {
  if (!values.event.metadataJson.includes('"literals"')) return undefined;
  const [, name] = /^payload\.([^.]+)$/.exec(source) ?? [];
  const literal = name === undefined ? undefined : values.members(`metadata.literals.${name}`);
  const kind = type.kind === 'scalar' ? (KINDS[type.name] ?? type.name) : type.kind;
  const text = literal?.get('kind') === `"${kind}"` ? literal.get('text') : undefined;
  return text === undefined ? undefined : textOf(text);
}

function fromJson(type: ValueType, json: string): Value {
  if (json === 'null') return null;
  if (type.kind === 'scalar')
    return { type, text: isJson(type) ? json : scalarOf(type.name, json) };
  if (json.startsWith('"')) return fromText(type, textOf(json));
  if (type.kind === 'array' && json.startsWith('[')) return arrayOf(type, json);
  if (type.kind !== 'composite' || !json.startsWith('{')) throw new Unfit('cannot take', json);

  const members = membersOf(json);
  const extra = [...members.keys()].find((name) => !type.parts.some((part) => part.name === name));
  if (extra !== undefined) throw new Unfit('has no field', extra);
  const parts = type.parts.map((part) => fromJson(part.type, members.get(part.name) ?? 'null'));
  return { type, open: '(', close: ')', parts };
}

function arrayOf(type: Container, json: string): Branch {
  const element = partType(type, 0) as ValueType;
  const isFlat = element.kind === 'scalar' ? LISTS.test(element.name) : element.kind === 'array';
  const isVector = element.kind === 'scalar' && VECTORS.test(element.name);
  const isDimension = (item: string): boolean =>
    item.startsWith('[') && !isFlat && !(isVector && /^\[\s*-?\d/.test(item));
  const parts = partsOf(json).map((item) =>
    isDimension(item) ? arrayOf(type, item) : fromJson(element, item),
  );
  return { type, open: '{', close: '}', parts };
}

function scalarOf(name: string, json: string): string {
  if (name === 'hstore' && json.startsWith('{')) {
    const pairs = [...membersOf(json)].map(
      ([key, value]) => `${inQuotes(key)}=>${value === 'null' ? 'NULL' : inQuotes(textOf(value))}`,
    );
    return pairs.join(', ');
  }
  if ((name === 'int2vector' || name === 'oidvector') && json.startsWith('['))
    return partsOf(json).map(textOf).join(' ');
  return textOf(json);
}
