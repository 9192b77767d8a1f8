// An application's interceptors often wrap each reply, as in { data: ... }.
const DEEPEST = 3;

/** Throws unless a reply names the event. An exception filter, or a server in between, also replies. */
export function checkReplies(replies: readonly unknown[], id: string): void {
  if (replies.some((reply) => confirms(reply, id, DEEPEST))) return;
  const { stream, seq } = Object(replies[0]) as Record<string, unknown>;
  throw new Error(
    typeof stream === 'string' && typeof seq === 'number'
      ? 'A JetStream stream answered in place of a receiver. Use the nats sink for a stream, or a pattern that no stream takes'
      : 'The reply does not confirm the event. The handler must use @Receives(), or return { confirmed: event.id }. If it does, an exception filter hid its error',
  );
}

function confirms(reply: unknown, id: string, depth: number): boolean {
  if (typeof reply !== 'object' || reply === null) return false;
  if ('confirmed' in reply && reply.confirmed === id) return true;
  return depth > 0 && Object.values(reply).some((part) => confirms(part, id, depth - 1));
}
