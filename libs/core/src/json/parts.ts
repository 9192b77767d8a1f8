// Mirrors and inboxes need the parts of every event as they are written. lossless-json cannot give
// those, and takes 3 times as long as this on a small event and far longer on one with a long text.

/** The items of an array, or the names and values of an object in turn. */
export function partsOf(container: string): string[] {
  const parts: string[] = [];
  let depth = 0;
  let start = 1;
  for (let at = 0; at < container.length; at++) {
    const char = container[at];
    if (char === '"') at = closingQuote(container, at);
    else if (char === '[' || char === '{') depth++;
    else if (
      char === ']' || char === '}' ? --depth === 0 : depth === 1 && (char === ',' || char === ':')
    ) {
      parts.push(container.slice(start, at).trim());
      start = at + 1;
    }
  }
  return parts.filter((part) => part !== '');
}

function closingQuote(json: string, opening: number): number {
  for (let at = opening; (at = json.indexOf('"', at + 1)) > 0;) {
    let backslashes = 0;
    while (json[at - 1 - backslashes] === '\\') backslashes++;
    if (backslashes % 2 === 0) return at;
  }
  return json.length;
}

export function membersOf(object: string): Map<string, string> {
  const parts = partsOf(object);
  const members = new Map<string, string>();
  for (let at = 0; at < parts.length; at += 2)
    members.set(textOf(parts[at] as string), parts[at + 1] as string);
  return members;
}

/** What a JSON string says, or the JSON of any other value. */
export function textOf(json: string): string {
  if (!json.startsWith('"')) return json;
  return json.includes('\\') ? (JSON.parse(json) as string) : json.slice(1, -1);
}

/** The reverse of `membersOf`, spaced as PostgreSQL does it. */
export function objectOf(members: Iterable<readonly [name: string, json: string]>): string {
  return `{${Array.from(members, ([name, json]) => `${JSON.stringify(name)}: ${json}`).join(', ')}}`;
}
