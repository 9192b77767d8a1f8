// Refuses the rules that could not work with their sinks.
import type { z } from 'zod';
import { quote } from '#core';
import {
  bareUrl,
  type Destination,
  invalidDestination,
  overlap,
  PLACE_OPTIONS,
} from '#core/config';
import { jsonSchemaOf, refuseHiddenPaths } from '#shaping';

type Schema = z.core.JSONSchema._JSONSchema | undefined;

function requiredIn(schema: Schema, path: string): string[] {
  if (typeof schema !== 'object') return [];
  return (schema.required ?? []).flatMap((name) => [
    `${path}.${name}`,
    ...requiredIn(schema.properties?.[name], `${path}.${name}`),
  ]);
}

/** A handler is given only what matches its contract. */
export function refuseHiddenFields(destination: Destination): void {
  const { omit, pick, handlers = [] } = destination;
  for (const { contract } of (omit ?? pick) ? handlers : []) {
    const schema = jsonSchemaOf(contract.schema);
    refuseHiddenPaths(destination, requiredIn(schema, 'payload'), {
      option: `the contract of its handler for ${quote(contract.type)}`,
      remedy: 'Keep that path, or give the handler a contract in which it is optional',
    });
  }
}

/** A mirror removes the row of a key that it does not choose, even if another has written it. */
export function refuseRivalMirrors(destinations: readonly Destination[]): void {
  const mirrors = destinations.filter(({ keeps }) => keeps === 'mirror');
  const isSamePlace = (one: Destination, other: Destination): boolean =>
    one.sink === other.sink &&
    PLACE_OPTIONS.every(
      (name) =>
        JSON.stringify(bareUrl(one.sinkOptions[name])) ===
        JSON.stringify(bareUrl(other.sinkOptions[name])),
    );
  const shareTypes = ({ types = ['*'] }: Destination, other: Destination): boolean =>
    (other.types ?? ['*']).some((type) => types.some((own) => overlap(own, type)));

  for (const one of mirrors.filter(({ where, filter }) => where ?? filter)) {
    const rival = mirrors.find(
      (other) => other !== one && isSamePlace(one, other) && shareTypes(one, other),
    );
    if (!rival) continue;
    throw invalidDestination(
      one.name,
      `would remove the rows that "${rival.name}" writes to the same place, because its own rule leaves those events out. Give each mirror a place of its own, or make them one destination`,
    );
  }
}
