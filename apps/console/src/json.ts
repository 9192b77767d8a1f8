export interface Token {
  readonly kind: 'name' | 'string' | 'scalar' | 'layout';
  readonly text: string;
}

// A payload may be cut anywhere, which no parser takes. So the closing quote is optional too.
const TOKEN = /"[^"\\]*(?:\\.?[^"\\]*)*"?|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;

/** Indents JSON without parsing it, so that a number keeps every digit. */
export function layOut(json: string): Token[] {
  const texts = json.match(TOKEN) ?? [];
  let depth = 0;
  const newLine = (step: number): string => `\n${'  '.repeat(Math.max(0, (depth += step)))}`;
  return texts.map((text, index): Token => {
    if (text === '{' || text === '[') return { kind: 'layout', text: text + newLine(1) };
    if (text === '}' || text === ']') return { kind: 'layout', text: newLine(-1) + text };
    if (text === ',') return { kind: 'layout', text: text + newLine(0) };
    if (text === ':') return { kind: 'layout', text: ': ' };
    if (!text.startsWith('"')) return { kind: 'scalar', text };
    return { kind: texts[index + 1] === ':' ? 'name' : 'string', text };
  });
}
