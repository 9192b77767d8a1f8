/**
 * One JSON object of `fields`, and of `raw`, whose values are JSON text already. Those are spliced
 * in, so JavaScript never parses, or rounds, their numbers.
 */
export function withRawJson(fields: object, raw: Readonly<Record<string, string>>): string {
  let json = JSON.stringify(fields).slice(0, -1);
  for (const name in raw)
    json += `${json === '{' ? '' : ','}${JSON.stringify(name)}:${raw[name] as string}`;
  return `${json}}`;
}
