import type { DueEvent } from '#core/sink';
import type { SinkSubject } from './subject.js';
import type { Trial } from './trial.js';

/** Declares one case of the suite. */
export type Test = (name: string, check: (trial: Trial) => Promise<void>) => void;

export const TOMBSTONE = { tombstone: true, payloadJson: 'null' };

export const isMirror = ({ keeps }: SinkSubject): boolean => keeps === 'mirror';
export const isStore = ({ keeps }: SinkSubject): boolean => keeps !== 'messages';

/** `count` events that take turns over `keys` keys. */
export function series(trial: Trial, count: number, keys: number): DueEvent[] {
  return Array.from({ length: count }, (_, index) => trial.event(`thing/${index % keys}`));
}

/** The events as they come after a reset of their flags. */
export function redriven(events: readonly DueEvent[]): DueEvent[] {
  return events.map((event) => ({ ...event, generation: event.generation + 1 }));
}
