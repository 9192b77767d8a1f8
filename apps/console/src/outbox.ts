/**
 * Which of several outboxes this page is about. It stands before the hash, so every link keeps it, and
 * going to another outbox loads the page anew, with nothing left of this one.
 */
export const OUTBOX: string | undefined =
  new URLSearchParams(location.search).get('outbox') ?? undefined;

export const outboxHref = (name?: string): string =>
  name === undefined ? './' : `?${new URLSearchParams({ outbox: name }).toString()}`;

/** A command as it has to be typed for this outbox. */
export const forOutbox = (command: string): string =>
  OUTBOX === undefined ? command : `${command} --outbox ${OUTBOX}`;
