/** Whether `pattern` takes this type, or every type of this narrower pattern. */
export function covers(pattern: string, type: string): boolean {
  const [first = '', ...rest] = pattern.split('*');
  const last = rest.pop();
  if (last === undefined) return pattern === type;
  if (!type.startsWith(first)) return false;
  let position = first.length;
  for (const part of rest) {
    const found = type.indexOf(part, position);
    if (found === -1) return false;
    position = found + part.length;
  }
  return type.length - last.length >= position && type.endsWith(last);
}

export function takes(patterns: readonly string[], type: string): boolean {
  return patterns.some((pattern) => covers(pattern, type));
}

/** Whether some type fits both patterns. If both have a `*`, that takes whatever the other has between its ends. */
export function overlap(one: string, other: string): boolean {
  if (!one.includes('*') || !other.includes('*')) return covers(one, other) || covers(other, one);
  const head = (pattern: string): string => pattern.slice(0, pattern.indexOf('*'));
  const tail = (pattern: string): string => pattern.slice(pattern.lastIndexOf('*') + 1);
  return (
    (one.startsWith(head(other)) || other.startsWith(head(one))) &&
    (one.endsWith(tail(other)) || other.endsWith(tail(one)))
  );
}
