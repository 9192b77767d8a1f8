import { createHmac } from 'node:crypto';
import { z } from 'zod';
import type { Path } from '../path.js';
import { resolveSetting, setting, type SettingRule } from './setting.js';

const SECRET: SettingRule = {
  // Eight groups of four are the 24 bytes that Standard Webhooks asks for.
  test: (secret) =>
    /^whsec_([A-Za-z0-9+/]{4}){8,}([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{0,2})?$/.test(secret),
  wanted:
    '"whsec_" followed by at least 24 random bytes in base64, as from `openssl rand -base64 32`',
};

/** One secret of Standard Webhooks, or several during a rotation. */
export const webhookSecrets = z
  .union(
    [setting(SECRET), z.array(setting(SECRET)).min(1, 'must list a secret').readonly()],
    `must be ${SECRET.wanted}, or { "env": "NAME" }, or a list of those`,
  )
  .optional();

/** The keys of those secrets, in base64. */
export function webhookKeys(secrets: z.output<typeof webhookSecrets>, path: Path): string[] {
  return [secrets ?? []]
    .flat()
    .map((one) => resolveSetting(one, SECRET, path).slice('whsec_'.length));
}

/** The signature that the sender writes and the inbox expects, under one of those keys. */
export function signatureOf(
  key: string,
  id: string,
  timestamp: string,
  body: string | Uint8Array,
): string {
  const hmac = createHmac('sha256', Buffer.from(key, 'base64'));
  return `v1,${hmac.update(`${id}.${timestamp}.`).update(body).digest('base64')}`;
}
