// By path, as one origin may serve the consoles of several outboxes.
const NAME = `ferrybox-token:${location.pathname}`;

/** A browser that blocks storage throws, and the token then lasts until the page is left. */
function orNull<T>(work: () => T): T | null {
  try {
    return work();
  } catch {
    return null;
  }
}

let token = orNull(() => sessionStorage.getItem(NAME));

export const currentToken = (): string | null => token;

export function keepToken(given: string | null): void {
  token = given;
  orNull(() => {
    if (given === null) sessionStorage.removeItem(NAME);
    else sessionStorage.setItem(NAME, given);
  });
}

/** Says whether there was one. It replaces the entry, so Back does not bring the token up again. */
export function takeTokenFromAddress(): boolean {
  const given = /^#token=(.*)/.exec(location.hash)?.[1];
  if (given === undefined) return false;
  keepToken(orNull(() => decodeURIComponent(given)) ?? given);
  history.replaceState(null, '', '#/');
  return true;
}
