import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { ApiError } from '../api.js';
import { Brand } from '../parts/header.js';
import { Problem } from '../parts/page.js';
import { currentToken, keepToken } from '../token.js';

export function SignIn({ refusal, onToken }: { refusal: ApiError; onToken: () => void }): VNode {
  const field = useRef<HTMLInputElement>(null);
  const [refused, setRefused] = useState(false);

  useLayoutEffect(() => {
    document.title = 'Sign in · Ferrybox';
    setRefused(currentToken() !== null);
    keepToken(null);
    field.current?.focus();
    field.current?.select();
  }, [refusal]);

  function submit(event: Event): void {
    event.preventDefault();
    setRefused(false);
    keepToken(field.current?.value.trim() ?? null);
    onToken();
  }

  return (
    <main class="sign-in">
      <Brand />
      <form class="panel" onSubmit={submit}>
        <h1>Sign in</h1>
        <p class="quiet">
          Enter the <code>admin.token</code> from your Ferrybox configuration. For read-only access,
          enter the <code>admin.viewerToken</code>. The browser keeps the token until you close this
          tab.
        </p>
        <label class="field">
          Token
          <input ref={field} type="password" required autocomplete="current-password" />
        </label>
        {refused && (
          <Problem>That token was not accepted. Check that you copied all of it.</Problem>
        )}
        <button class="primary">Sign in</button>
      </form>
      <p class="quiet">
        If the console uses your application's login, sign in to the application and then reload
        this page.
      </p>
    </main>
  );
}
