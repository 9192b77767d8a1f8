import { addressOf, clientFor } from '../../sinks/servers/aws.js';
import { casesOn } from './aws.js';
import { startReceiver } from './start-receiver.js';

export const start = () => startReceiver('aws');

export const cases = casesOn('stub', 20_000, ({ port, stored }, name) => {
  const url = `http://127.0.0.1:${port}`;
  return { options: { ...addressOf(name, url, true), client: clientFor(url) }, stored };
});
