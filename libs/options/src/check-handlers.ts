import { quote } from '#core';
import { type Destination, invalidDestination, takes } from '#core/config';

/** Refuses handlers that would never be called, and listed types that would wait for ever. */
export function checkHandlers({ name, sink, types, handlers = [] }: Destination): void {
  const invalid = (problem: string): Error => invalidDestination(name, problem);
  if (!types) throw invalid('calls handlers, so it must list their types');
  if (handlers.some((handler) => handler.sink !== sink)) {
    const maker = sink === 'handler' ? 'defineHandler()' : 'defineProjection()';
    throw invalid(`has a handler for another kind of sink. Make each with ${maker}`);
  }
  const handled = handlers.map(({ contract }) => contract.type);

  for (const [index, type] of handled.entries()) {
    if (handled.indexOf(type) !== index) {
      throw invalid(`has two handlers for ${quote(type)}. Give each a destination of its own`);
    }
    if (!takes(types, type)) {
      throw invalid(`has a handler for ${quote(type)}. Add that to its types`);
    }
  }

  const unhandled = types.find((type) => !type.includes('*') && !handled.includes(type));
  if (handled.length > 0 && unhandled !== undefined) {
    throw invalid(`takes ${quote(unhandled)}, so it needs a handler for that`);
  }
}
