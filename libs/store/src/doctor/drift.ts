import { sql } from 'kysely';
import { OWN_RELATIONS, type Part, readShapes, type Shape } from './blueprint.js';
import { type Check, type Gap, type Problem, some } from './check.js';

// These change what a statement on a table does. An index of your own does not.
const INTRUSIVE = ['column', 'constraint', 'unique index', 'trigger', 'rule'];

export const checkDrift: Check = async (patient) => {
  const { made, found } = await readShapes(patient.on);
  const invalid = await patient.on.column(sql`select indexrelid::regclass from pg_index
     where indrelid = any (${OWN_RELATIONS}) and not indisvalid order by 1`);
  return [...compareShapes(made, found), ...invalid.map(invalidIndex)];
};

function compareShapes(made: Shape, found: Shape): (Problem | Gap)[] {
  const namesIn = (shape: Shape): Set<string> =>
    new Set(Object.values(shape).map(({ name }) => name));
  const [ours, present] = [namesIn(made), namesIn(found)];
  const problems: Problem[] = [];
  const reworded: string[] = [];

  for (const [label, part] of Object.entries(made).sort()) {
    const now = found[label];
    if (part.kind === 'revocation' || now?.definition === part.definition) continue;
    if (now && now.server !== part.server && isReworded(part)) reworded.push(part.name);
    else if (now) problems.push(mend(part, `The ${label} ${describeChange(part, now)}.`));
    // A table that is gone is one finding.
    else if (!part.parent || present.has(part.parent) || !ours.has(part.parent))
      problems.push(mend(part, `The ${label} is missing.`));
  }
  for (const [label, { kind, parent }] of Object.entries(found).sort()) {
    if (label in made || !INTRUSIVE.includes(kind) || !ours.has(parent ?? '')) continue;
    problems.push({
      cause: `The ${label} was added by hand.`,
      remedy: 'Drop it, as it can stop or change what writers and relays do.',
    });
  }
  if (reworded.length === 0) return problems;
  const reason = `${some(reworded)} exist, but were made on another major version of PostgreSQL, which prints definitions differently. So they were not compared.`;
  return [...problems, { reason }];
}

/** PostgreSQL keeps these as a parsed query, and each version prints that in its own way. */
function isReworded({ kind, definition }: Part): boolean {
  return kind === 'view' || (kind === 'function' && !definition.includes('\nAS $'));
}

function describeChange(part: Part, now: Part): string {
  if (part.kind === 'trigger' && now.definition.endsWith(': disabled')) return 'is disabled';
  return ['table', 'column', 'sequence', 'constraint'].includes(part.kind)
    ? `was changed from "${part.definition}" to "${now.definition}"`
    : 'was changed by hand';
}

function mend({ kind, definition, sql: mending }: Part, cause: string): Problem {
  if (mending) return { cause, remedy: "Put it back, as the schema's owner.", sql: mending };
  return {
    cause,
    remedy: `Create the ${kind} "${definition}" again, with the SQL from "ferrybox migrate --print". Restore any lost data from a backup.`,
  };
}

function invalidIndex(name: string): Problem {
  return {
    cause: `The index ${name} is invalid, so no query uses it.`,
    remedy:
      'If the index is being built right now, wait. Otherwise build it again, or drop it if it is your own.',
    sql: [`reindex index concurrently ${name}`],
  };
}
