import type { ButtonHTMLAttributes } from 'preact';
import { useState } from 'preact/hooks';

/** An entry in the tab's history, with what is needed to show it again as it was left. */
interface Place {
  readonly kept: Map<string, unknown>;
  /** Set once it has been left. */
  view?: { readonly top: number; readonly focused: number };
}

const MOST_PLACES = 30;
const CONTROLS = 'main :is(a, button, input, select)';

const places = new Map<unknown, Place>();
let current: Place = { kept: new Map() };

// The browser would scroll before the page that it returns to is drawn.
history.scrollRestoration = 'manual';

export const currentPlace = (): Place => current;
export const isRevisit = (): boolean => current.view !== undefined;

const controls = (): HTMLElement[] => [...document.querySelectorAll<HTMLElement>(CONTROLS)];

/** Call it when the address has changed, while the last page is still showing. */
export function enterPlace(): Place {
  if (typeof history.state !== 'number') history.replaceState(Math.random(), '');
  const place = places.get(history.state) ?? { kept: new Map() };
  if (place === current) return place;
  const focused = controls().findIndex((control) => control === document.activeElement);
  current.view = { top: scrollY, focused };
  places.delete(history.state);
  places.set(history.state, place);
  if (places.size > MOST_PLACES) places.delete(places.keys().next().value);
  return (current = place);
}

export function restoreView(): void {
  if (!current.view) return;
  const { top, focused } = current.view;
  (controls()[focused] ?? document.querySelector('h1'))?.focus({ preventScroll: true });
  scrollTo(0, top);
}

/** Whether something is open, and the attributes of the button that opens and closes it. */
export function useDisclosure(name: string, initial = false): [boolean, ButtonHTMLAttributes] {
  const [open, setOpen] = useKept(name, initial);
  return [open, { 'aria-expanded': open, onClick: () => setOpen(!open) }];
}

/** Like `useState`, but Back and Forward bring the value back. */
export function useKept<T>(name: string, initial: T): [T, (value: T) => void] {
  const [, redraw] = useState({});
  const { kept } = current;
  function keep(value: T): void {
    kept.set(name, value);
    redraw({});
  }
  return [kept.has(name) ? (kept.get(name) as T) : initial, keep];
}
