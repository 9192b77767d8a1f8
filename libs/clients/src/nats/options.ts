import type { SettingRule } from '#core/config';
import { clientOptionsBut } from '../client-options.js';

export const NATS_URL: SettingRule = {
  test: (urls) =>
    urls.split(',').every((url) => /^\s*(nats|tls):\/\/[^/?#]/.test(url) && URL.canParse(url)),
  wanted: 'a URL such as nats://user:password@host:4222 or tls://host, or several with commas',
};

const RESERVED = new Map([
  ['servers', 'Put the servers in url'],
  ['port', 'Put the port in url'],
  ['reconnect', 'Ferrybox reconnects by itself'],
  ['waitOnFirstConnect', 'Ferrybox reconnects by itself'],
]);

export const natsClient = clientOptionsBut((name) => RESERVED.get(name));
