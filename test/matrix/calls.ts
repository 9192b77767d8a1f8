const OUTBOX_ID = '00000000-0000-4000-8000-000000000001';

/** The context for a call of a sink or its reader that no relay makes. */
export const callOf = () => ({
  ...{ destination: 'main', firstName: 'main', outboxId: OUTBOX_ID, timeoutMs: 30_000 },
  signal: new AbortController().signal,
});
