import type { StoredEvent } from '../sink/sink.js';
import { membersOf, partsOf } from './parts.js';

const quoted = (text: string | null): string => JSON.stringify(text);

/** As PostgreSQL spells a time in JSON. */
const timeOf = (iso: string): string =>
  `"${iso.replace(/(?:(\.\d*[1-9])0*|\.0*)?Z$/, '$1+00:00')}"`;

const FIELDS: Readonly<Record<string, (event: StoredEvent) => string>> = {
  seq: ({ seq }) => seq,
  id: ({ id }) => quoted(id),
  type: ({ type }) => quoted(type),
  schema_version: ({ schemaVersion }) => String(schemaVersion),
  key: ({ key }) => quoted(key),
  key_version: ({ keyVersion }) => keyVersion ?? 'null',
  origin: ({ origin }) => quoted(origin),
  occurred_at: ({ occurredAt }) => timeOf(occurredAt),
  recorded_at: ({ recordedAt }) => timeOf(recordedAt),
  payload: ({ payloadJson }) => payloadJson.trim(),
  metadata: ({ metadataJson }) => metadataJson.trim(),
};

/** An event's values by their paths, such as `payload.address.city`, each as JSON text. */
export class EventValues {
  readonly #objects = new Map<string, ReadonlyMap<string, string>>();

  constructor(readonly event: StoredEvent) {}

  /** Undefined if the path is absent. A null on the way makes the value null. */
  at(path: string): string | undefined {
    const dot = path.lastIndexOf('.');
    if (dot < 0) return FIELDS[path]?.(this.event);
    const [parent, step] = [path.slice(0, dot), path.slice(dot + 1)];
    const members = this.members(parent);
    if (members) return members.get(step);
    const json = this.at(parent);
    if (json?.startsWith('[') && /^-?\d+$/.test(step)) return partsOf(json).at(Number(step));
    return json === 'null' ? json : undefined;
  }

  /** Undefined unless there is an object at the path. */
  members(path: string): ReadonlyMap<string, string> | undefined {
    let members = this.#objects.get(path);
    if (members) return members;
    const json = this.at(path);
    if (!json?.startsWith('{')) return undefined;
    this.#objects.set(path, (members = membersOf(json)));
    return members;
  }
}
