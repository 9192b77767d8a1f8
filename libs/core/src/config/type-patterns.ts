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
