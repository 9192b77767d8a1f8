import type { ComponentChildren, VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { count } from '../format.js';
import { layOut } from '../json.js';

// What would be hidden, or reorder the text around it. Joiners stay: scripts and emoji need them.
const UNSEEN = /((?:(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}])+)/gu;

const escaped = (run: string): string =>
  run.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Writes those as `\u202e`, which means the same inside a JSON string. */
export const visible = (text: string): string => text.replace(UNSEEN, escaped);

const marked = (text: string): ComponentChildren =>
  text
    .split(UNSEEN)
    .map((part, index) => (index % 2 ? <span class="unseen">{escaped(part)}</span> : part));

/** For an input that takes a key or a value, which the browser must leave as it is typed. */
export const VERBATIM = { autocapitalize: 'off', autocomplete: 'off', spellcheck: false } as const;

/** Text that came with an event or an error. */
export function Text({ children }: { children: string }): VNode {
  return <bdi>{marked(children)}</bdi>;
}

/** Spaces at the ends of a key make it another key, so they are shown too. */
export function KeyText({ children }: { children: string }): VNode {
  const [start, end] = [/^\s*/, /(?<=\S)\s*$/].map((edge) => edge.exec(children)?.[0]);
  return (
    <bdi>
      {start && <span class="unseen">{escaped(start)}</span>}
      {marked(children.trim())}
      {end && <span class="unseen">{escaped(end)}</span>}
    </bdi>
  );
}

/** The start of a long text, and a button for the rest. */
function useStart(text: string, length: number): [string, VNode | null] {
  const [whole, setWhole] = useState(false);
  if (text.length <= length) return [text, null];
  const button = (
    <button class="more" onClick={() => setWhole(!whole)}>
      {whole ? 'Show less' : `Show all ${count(text.length, 'character')}`}
    </button>
  );
  return [whole ? text : `${text.slice(0, length).replace(/\p{Surrogate}$/u, '')}…`, button];
}

export function LongText({ children }: { children: string }): VNode {
  const [shown, button] = useStart(children, 240);
  return (
    <>
      <Text>{shown}</Text> {button}
    </>
  );
}

export function Json({ children }: { children: string }): VNode {
  const [shown, button] = useStart(children, 2000);
  const code = useMemo(
    () => (
      <pre class="json">
        {layOut(shown).map(({ kind, text }) =>
          kind === 'layout' ? text : <span class={kind}>{marked(text)}</span>,
        )}
      </pre>
    ),
    [shown],
  );
  return (
    <>
      {code}
      {button}
    </>
  );
}

export function PlainJson({ children }: { children: string }): VNode {
  const text = useMemo(
    () =>
      layOut(children)
        .map((token) => (token.kind === 'layout' ? token.text : visible(token.text)))
        .join(''),
    [children],
  );
  return <pre class="json">{text}</pre>;
}
