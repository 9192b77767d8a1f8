import type { Naming } from '../routing/naming.js';

export const TOPIC: Naming = {
  option: 'topic',
  rule: '1 to 249 letters, digits, ".", "_" or "-", and not "." or "..". Only a fixed one may begin with "_"',
  // The topics of Kafka and its tools begin with "_", as __consumer_offsets and _schemas do.
  allows: (name, fixed) => /^(?!\.\.?$)[\w.-]{1,249}$/.test(name) && (fixed || name[0] !== '_'),
  // Kafka has no character to escape with.
  escape: (value, dotted) => ((dotted ? /^[\w.-]+$/ : /^[\w-]+$/).test(value) ? value : undefined),
};
