import { z } from 'zod';
import type { ReceivedEvent } from '#core/events';
import type { Naming } from './naming.js';
import { isPlaceholder, type Part, parseTemplate } from './template.js';

/** A name, a template such as `orders.{payload.region}`, or a function that depends on the event alone. */
export type Routing =
  | string
  // As a method, it may declare its contract's payload.
  | { name(event: ReceivedEvent): string }['name'];

/** With `anchored`, the name alone says where a message is stored, so a value may not choose all of it. */
export function routingOption(naming: Naming, anchored = false): z.ZodType<Routing, Routing> {
  return z.custom<Routing>().check(({ value, issues }) => {
    const message = mistakeIn(value, naming, anchored);
    if (message) issues.push({ code: 'custom', input: value, message });
  });
}

export function mistakeIn(option: unknown, naming: Naming, anchored: boolean): string | undefined {
  if (typeof option === 'function') return undefined;
  if (typeof option !== 'string')
    return 'must be a name, a template such as "orders.{payload.region}", or a function of the event';
  let parts: Part[];
  try {
    parts = parseTemplate(option);
  } catch (error) {
    return (error as SyntaxError).message;
  }
  const sample = parts.map((part) =>
    isPlaceholder(part) ? naming.escape(part.fallback ?? 'x', part.path === 'type') : part,
  );
  if (sample.includes(undefined) || !naming.allows(sample.join(''), !parts.some(isPlaceholder)))
    return `must be ${naming.rule}`;
  const [first = ''] = parts;
  return anchored && isPlaceholder(first) && first.path !== 'type'
    ? `must begin with fixed text or {type}, or an event could choose any name on the server. Write it as in "orders.{${first.path}}"`
    : undefined;
}
