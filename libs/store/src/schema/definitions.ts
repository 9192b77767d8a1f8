/** One statement of `db/functions` or `db/grants.sql`. */
export interface Definition {
  readonly kind: 'function' | 'view' | 'other';
  /** Empty for a trigger or any other statement. */
  readonly name: string;
  readonly sql: string;
}

// A semicolon, or a comment or quoted text in which one means nothing.
const TOKEN = /--.*|\/\*[^]*?\*\/|\bE'(?:[^'\\]|\\[^]|'')*'|'[^']*'|"[^"]*"|(\$\w*\$)[^]*?\1|;/g;
const LEADING_COMMENTS = /^(?:\s|--.*|\/\*[^]*?\*\/)*/;
const CREATE = /^create\s+(?:or\s+replace\s+)?(function|view)\s+@schema@\.(\w+)/i;

/**
 * The statements of these files, in an order in which they can run: each function and view after
 * those that PostgreSQL looks up when it is created, and then the rest as they were written.
 */
export function parseDefinitions(files: readonly string[]): Definition[] {
  const all = files.flatMap(statementsOf).map(toDefinition);
  const named = new Map<string, Definition>();
  for (const definition of all.filter(({ name }) => name)) {
    if (named.has(definition.name))
      throw new Error(`${definition.name} is defined twice in db/. Give each its own name.`);
    named.set(definition.name, definition);
  }

  const seen = new Set<Definition>();
  function withNeeds(definition: Definition): Definition[] {
    if (seen.has(definition)) return [];
    seen.add(definition);
    // PL/pgSQL looks a function up only when it calls it.
    const isLate = /\blanguage plpgsql\b/i.test(definition.sql);
    const needs = [...definition.sql.matchAll(/@schema@\.(\w+)/g)]
      .flatMap(([, name = '']) => named.get(name) ?? [])
      .filter(({ kind }) => kind === 'view' || !isLate);
    return [...needs.flatMap(withNeeds), definition];
  }
  return [...[...named.values()].flatMap(withNeeds), ...all.filter(({ name }) => !name)];
}

function statementsOf(file: string): string[] {
  const ends = [...file.matchAll(TOKEN)].filter(([token]) => token === ';').map((at) => at.index);
  return [...ends, file.length]
    .map((end, place) => file.slice((ends[place - 1] ?? -1) + 1, end).replace(LEADING_COMMENTS, ''))
    .filter(Boolean);
}

function toDefinition(sql: string): Definition {
  const [, word, name] = CREATE.exec(sql) ?? [];
  if (!word || !name) return { kind: 'other', name: '', sql };
  const kind = word.toLowerCase() === 'view' ? 'view' : 'function';
  return { kind, name, sql: sql.replace(CREATE, `create ${kind} @schema@.${name}`) };
}
