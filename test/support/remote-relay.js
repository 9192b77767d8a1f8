// The process that `forkRelay` starts: a real relay, whose sinks pass each call to the test.
import { startRelay } from 'ferrybox/relay';

const options = JSON.parse(process.argv[2]);
const pending = new Map();
let calls = 0;

const write = (events, { signal, ...context }) =>
  new Promise((resolve, reject) => {
    const call = ++calls;
    pending.set(call, (error) => (error ? reject(Object.assign(new Error(), error)) : resolve()));
    signal.addEventListener('abort', () => process.send({ call, aborted: true }));
    process.send({ call, events, context });
  });
for (const { sink } of Object.values(options.destinations))
  if (typeof sink === 'object') sink.write = write;

process.on('message', ({ call, error }) => (pending.get(call)(error), pending.delete(call)));
process.on('disconnect', () => process.exit(1));

const log = (level) => (fields, message) => process.send({ log: { level, message, ...fields } });
const logger = { debug() {}, info: log('info'), warn: log('warn'), error: log('error') };
const relay = await startRelay({ ...options, logger });
process.on('SIGTERM', () => relay.stop().then(() => process.exit(0)));
process.send({ started: true });
