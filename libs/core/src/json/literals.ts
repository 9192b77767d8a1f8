import { membersOf, objectOf } from './parts.js';

/**
 * A capture's `literals` in the metadata are second copies of fields. This takes out those of the fields
 * that differ between two payloads, as they would give away, or win over, what was changed.
 */
export function withTrueLiterals(metadata: string, before: string, after: string): string {
  if (before === after || !metadata.includes('"literals"')) return metadata;
  const members = membersOf(metadata);
  const literals = members.get('literals');
  if (!literals?.startsWith('{')) return metadata;
  const [was, now] = [before, after].map((json) => membersOf(json.startsWith('{') ? json : '{}'));
  const kept = [...membersOf(literals)].filter(
    ([name]) => now?.has(name) && was?.get(name) === now.get(name),
  );
  if (kept.length > 0) members.set('literals', objectOf(kept));
  else members.delete('literals');
  return objectOf(members);
}
