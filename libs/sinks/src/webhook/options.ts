import { z } from 'zod';
import { setting, type SettingRule } from '#core/config/setting.js';
import { sourceOption } from '../cloud-event.js';

export const HTTP_URL: SettingRule = {
  test: (url) => /^https?:\/\//i.test(url) && URL.canParse(url),
  wanted: 'a URL that starts with http:// or https://',
};

export const SECRET: SettingRule = {
  test: (secret) => /^whsec_([A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{0,2}$/.test(secret),
  wanted: '"whsec_" followed by random bytes in base64, as from `openssl rand -base64 32`',
};

export const webhookOptions = z.strictObject({
  url: setting(HTTP_URL),
  /** Signs each request as Standard Webhooks specifies. Without it, requests are not signed. */
  secret: setting(SECRET).optional(),
  source: sourceOption,
});

export type WebhookOptions = z.input<typeof webhookOptions>;
