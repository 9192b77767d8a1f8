import { type Naming, percentEncode } from '../routing/naming.js';

export const ROUTING_KEY: Naming = {
  option: 'routingKey',
  rule: 'at most 255 bytes. Only a fixed one may be empty or begin with "amq."',
  // Names under "amq." are the server's, such as those that reply straight to a client.
  allows: (name, fixed) =>
    Buffer.byteLength(name) <= 255 && (fixed || (name !== '' && !name.startsWith('amq.'))),
  escape: (value, dotted) => percentEncode(value, dotted ? /[%*#\p{Cc}]/gu : /[%*#.\p{Cc}]/gu),
};
