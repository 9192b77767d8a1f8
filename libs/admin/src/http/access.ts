import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { ADMIN_TOKEN, type Config, invalidConfig, resolveSetting } from '#core/config';

/** The user who sent a request to the admin routes, with that user's role. */
export interface Visitor {
  /** A viewer sees everything, payloads included, and changes nothing. */
  readonly role: 'operator' | 'viewer';
  /** For the audit. */
  readonly actor?: string;
  /** Of several outboxes, the only ones that this visitor may see and change. Default: all. */
  readonly outboxes?: readonly string[];
}

/** A function that says who sent a request. It returns nothing to refuse the request. */
export type Access = (
  request: IncomingMessage,
) => Visitor | undefined | Promise<Visitor | undefined>;

export const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** The digest of the token that a request bears. */
export const bearerOf = ({ headers }: IncomingMessage): Buffer =>
  digestOf(/^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1] ?? '');

/** Lets in those who send one of the configured tokens as `Authorization: Bearer`. */
export function tokenAccess({ admin }: Pick<Config, 'admin'>): Access {
  const roles = [
    ['token', 'operator'],
    ['viewerToken', 'viewer'],
  ] as const;
  const tokens = roles.flatMap(([option, role]) => {
    const setting = admin?.[option];
    return setting
      ? { role, digest: digestOf(resolveSetting(setting, ADMIN_TOKEN, ['admin', option])) }
      : [];
  });
  if (tokens[1] && tokens[0]?.digest.equals(tokens[1].digest)) {
    throw invalidConfig(
      'admin.viewerToken is the same as admin.token, so it would not be read-only. Give it a different value',
    );
  }
  return (request) => {
    const sent = bearerOf(request);
    const found = tokens.find((token) => timingSafeEqual(token.digest, sent));
    return found && { role: found.role, actor: 'console' };
  };
}
