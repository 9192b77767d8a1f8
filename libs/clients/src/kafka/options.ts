import type { Path } from '#core';
import type { SettingRule } from '#core/config';
import { refuseIdleTls } from '../client-options.js';
import type { Config } from './client.js';

export const BROKERS: SettingRule = {
  test: (list) =>
    list.split(',').every((broker) => {
      const port = Number(/^(?:[\w.-]+|\[[\da-f:.]+\]):(\d+)$/i.exec(broker.trim())?.[1]);
      return port >= 1 && port <= 65_535;
    }),
  wanted: 'a list such as kafka-1:9092,kafka-2:9092',
};

export function checkKafkaTls(client: Config, path: Path): void {
  if (!/ssl/i.test(String(client['security.protocol'])))
    refuseIdleTls(client, [...path, 'client'], 'Set "security.protocol" to "ssl" or "sasl_ssl"');
}
