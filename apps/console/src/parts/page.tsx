import type { ComponentChildren, RenderableProps, VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { MEANINGS, type Word } from '../meanings.js';
import { OUTBOX } from '../outbox.js';
import { isRevisit, useDisclosure } from '../place.js';
import type { Polled } from '../poll.js';
import { KeyText, Text, visible } from './text.js';

export function focusHeading(): void {
  document.querySelector('h1')?.focus({ preventScroll: true });
}

interface PageProps {
  readonly title: string;
  readonly lead?: ComponentChildren;
  readonly tools?: ComponentChildren;
  /** Those of our words that the page uses, which it offers to explain. */
  readonly words?: readonly Word[];
  readonly children: ComponentChildren;
}

let firstPage = true;

/** Takes the focus when it replaces another page, as loading one would. */
export function Page({ title, lead, tools, words, children }: PageProps): VNode {
  const [explained, toggle] = useDisclosure('words');
  useLayoutEffect(() => {
    document.title = visible([title, OUTBOX ?? [], 'Ferrybox'].flat().join(' · '));
    if (!firstPage && !isRevisit()) {
      scrollTo(0, 0);
      focusHeading();
    }
    firstPage = false;
  }, [title]);

  return (
    <>
      <div class="page-head">
        <div>
          <h1 tabIndex={-1}>
            <KeyText>{title}</KeyText>
          </h1>
          {lead && <p class="quiet">{lead}</p>}
          {words && (
            <button class="disclose explain" {...toggle}>
              What the words on this page mean
            </button>
          )}
        </div>
        {tools && <div class="buttons">{tools}</div>}
      </div>
      {explained && words && <Meanings of={words} />}
      {children}
    </>
  );
}

const Meanings = ({ of }: { of: readonly Word[] }): VNode => (
  <dl class="panel meanings">
    {of.toSorted().map((word) => (
      <div key={word}>
        <dt>{word}</dt>
        <dd>{MEANINGS[word]}</dd>
      </div>
    ))}
  </dl>
);

/** The tooltip of a column whose heading is one of our words. */
const meaningOf = (column: string): string | undefined =>
  (MEANINGS as Record<string, string | undefined>)[column.toLowerCase()];

export function Empty({ title, children }: { title: string; children?: ComponentChildren }): VNode {
  return (
    <div class="panel empty">
      <h2>{title}</h2>
      <p class="quiet">{children}</p>
    </div>
  );
}

type ListingProps = RenderableProps<{ name: string; columns: readonly string[] }>;

/** A list that is laid out as a table, by the class of its name. */
export const Listing = ({ name, columns, children }: ListingProps): VNode => (
  <div class={`panel ${name.toLowerCase()}`}>
    <div class="columns" aria-hidden="true">
      {columns.map((column) => (
        <span key={column} title={meaningOf(column)}>
          {column}
        </span>
      ))}
    </div>
    <ul aria-label={name}>{children}</ul>
  </div>
);

export const Loading = (): VNode => (
  <p class="loading quiet" role="status">
    Loading…
  </p>
);

export const Problem = ({ children }: { children: string }): VNode => (
  <p class="note bad" role="alert">
    <Text>{children}</Text>
  </p>
);

interface LoadedProps<T> {
  readonly from: Polled<T>;
  readonly children: (data: T) => ComponentChildren;
}

export function Loaded<T>({ from: { data, error }, children }: LoadedProps<T>): VNode {
  // The banner speaks for a server that is away.
  const worthSaying = error && (!data || error.status !== 0);
  return (
    <>
      {worthSaying && <Problem>{error.message}</Problem>}
      {data ? children(data) : !error && <Loading />}
    </>
  );
}

interface TableProps {
  readonly name: string;
  readonly columns: readonly string[];
  /** Its rows. */
  readonly children: ComponentChildren;
}

export const Table = ({ name, columns, children }: TableProps): VNode => (
  <div class="panel">
    <table class={name.toLowerCase()} aria-label={name}>
      <thead>
        <tr class="columns">
          {columns.map((column) => (
            <th key={column} title={meaningOf(column)}>
              {column}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>{children}</tbody>
    </table>
  </div>
);
