import { contains, membersOf, textOf } from '#core/json';
import type { StoredEvent } from '#core/sink';

type Judged = Pick<StoredEvent, 'key' | 'payloadJson' | 'metadataJson'>;

/** A `where` by its fields, each as JSON text. */
export type Choice = ReadonlyMap<string, string>;

export const choiceOf = (where: string | null | undefined): Choice => membersOf(where ?? '{}');

export function isKeyChosen(choice: Choice, key: string | null): boolean {
  const prefix = choice.get('keyPrefix');
  return !prefix || key?.startsWith(textOf(prefix)) === true;
}

export function isChosen(choice: Choice, { key, payloadJson, metadataJson }: Judged): boolean {
  const [payload, metadata] = [choice.get('payload'), choice.get('metadata')];
  return (
    isKeyChosen(choice, key) &&
    (!metadata || contains(metadataJson, metadata)) &&
    (!payload || contains(payloadJson, payload))
  );
}

/** Whether one `where` chooses nothing that the other does not. */
export function isNarrower(where: string | null, other: string | null): boolean {
  const own = choiceOf(where);
  const prefix = own.get('keyPrefix');
  return isChosen(choiceOf(other), {
    key: prefix ? textOf(prefix) : null,
    payloadJson: own.get('payload') ?? 'null',
    metadataJson: own.get('metadata') ?? '{}',
  });
}
