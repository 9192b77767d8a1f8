import { z } from 'zod';
import type { Path } from '#core';
import { setting, type SettingRule } from '#core/config';
import { clientOptionsBut, refuseIdleTls } from '../client-options.js';

export const AMQP_URL: SettingRule = {
  test: (url) => /^amqps?:\/\/[^/?#]/.test(url) && URL.canParse(url),
  wanted: 'a URL such as amqp://user:password@host:5672/vhost, or amqps:// for TLS',
};

export const shortString = z
  .string()
  .refine((text) => Buffer.byteLength(text) <= 255, 'must be at most 255 bytes');

const FOR_TLS = 'For TLS, start the url with amqps://';

export function checkAmqpTls(url: string, client: object, path: Path): void {
  if (url.startsWith('amqps:')) return;
  refuseIdleTls(Object.fromEntries(new URL(url).searchParams), [...path, 'url'], FOR_TLS);
  refuseIdleTls(client, [...path, 'client'], FOR_TLS);
}

const RESERVED = new Map([
  ['protocol', FOR_TLS],
  ['recovery', 'Ferrybox reconnects by itself'],
  ['signal', 'Ferrybox ends its connection by itself'],
]);

export const queueName = shortString.min(1);

export const connectionFields = {
  url: setting(AMQP_URL),
  /** The socket options of `connect()` in `amqplib`. */
  client: clientOptionsBut((name) => RESERVED.get(name)),
};
