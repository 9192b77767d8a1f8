import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { Overview, OutboxesOverview } from '#store/reports';
import { number } from '../format.js';
import { go, href, type Route } from '../route.js';
import { currentToken, keepToken } from '../token.js';
import { focusHeading } from './page.js';
import { VERBATIM } from './text.js';

const PAGES = { '': 'Overview', failures: 'Failures', events: 'Events', audit: 'Audit' };

export const Brand = (): VNode => (
  <span class="brand">
    <svg viewBox="0 0 24 24" aria-hidden="true">
      <rect width="24" height="24" rx="6" />
      <path d="M9 5.5h6v6H9zM4 13h16l-3 5H7z" />
    </svg>
    Ferrybox
  </span>
);

function signOut(): void {
  keepToken(null);
  location.reload();
}

interface HeaderProps {
  readonly route: Route;
  readonly overview?: Overview | OutboxesOverview;
}

export function Header({ route, overview }: HeaderProps): VNode {
  return (
    <header class="top">
      <button class="skip" onClick={focusHeading}>
        Go to the content
      </button>
      <Brand />
      {!(overview && 'outboxes' in overview) && <Pages route={route} overview={overview} />}
      <div class="visitor">
        {overview?.role === 'viewer' && (
          <span
            class="tag"
            title="You are signed in as a viewer. Only an operator can make changes."
          >
            Read-only
          </span>
        )}
        {currentToken() && (
          <button class="plain" onClick={signOut}>
            Sign out
          </button>
        )}
      </div>
    </header>
  );
}

function Pages({ route, overview }: { route: Route; overview?: Overview }): VNode {
  const failures = overview?.destinations.reduce((sum, one) => sum + one.failed + one.retrying, 0);
  return (
    <>
      <nav aria-label="Pages">
        {Object.entries(PAGES).map(([page, label]) => (
          <a key={page} href={href(page)} aria-current={page === route.page ? 'page' : undefined}>
            {label}{' '}
            {page === 'failures' && !!failures && (
              <span class="count">{failures > 999 ? '999+' : number(failures)}</span>
            )}
          </a>
        ))}
      </nav>
      <KeyBox />
    </>
  );
}

function KeyBox(): VNode {
  const box = useRef<HTMLInputElement>(null);

  useEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      if (event.key !== '/' || event.metaKey || (event.ctrlKey && !event.altKey)) return;
      if (document.activeElement?.closest('input, select, dialog')) return;
      event.preventDefault();
      box.current?.focus();
      box.current?.select();
    };
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  }, []);

  function find(event: Event): void {
    event.preventDefault();
    if (!box.current?.value) return;
    go('timeline', { key: box.current.value });
    focusHeading();
  }

  return (
    <form class="key-box" role="search" aria-label="Keys" onSubmit={find}>
      <svg viewBox="0 0 16 16" aria-hidden="true">
        <circle cx="7" cy="7" r="4.5" />
        <path d="m10.5 10.5 3.5 3.5" />
      </svg>
      <input
        ref={box}
        type="search"
        aria-label="Find a key"
        aria-keyshortcuts="/"
        placeholder="Find a key, such as order/42"
        {...VERBATIM}
      />
      <kbd aria-hidden="true">/</kbd>
    </form>
  );
}
