export {
  clientOptions,
  clientOptionsBut,
  isTlsOption,
  refuseIdleTls,
  resolveClientOptions,
  SHORTEST_SECRET,
} from './client-options.js';
export {
  checkColumns,
  columnsOption,
  EVENT_FIELDS,
  EVENT_PATH,
  lacksRequired,
  needsTable,
  optionalOption,
  requiredPaths,
  versionsTable,
  wouldWipe,
} from './columns-option.js';
export { BROKERS, checkKafkaTls } from './kafka/options.js';
export { CONNECT_TIMEOUT_MS, type Connector, Link, Links } from './link.js';
export { connectMsOf, logIn } from './log-in.js';
export { refuseMisspelling } from './misspelling.js';
export {
  collectionName,
  databaseName,
  databaseOf,
  MONGODB_URL,
  mongodbSecrets,
  NO_DATABASE,
  partsOf,
} from './mongodb/options.js';
export { MYSQL_RESERVED, MYSQL_URL } from './mysql/options.js';
export { readAddress } from './nats/address.js';
export { NATS_URL, natsClient } from './nats/options.js';
export { checkClients, type ClientUser, withClients } from './optional-packages.js';
export { fitsIn, tableName } from './postgres/options.js';
export {
  AMQP_URL,
  checkAmqpTls,
  connectionFields,
  queueName,
  shortString,
} from './rabbitmq/options.js';
export { checkRedisTls, REDIS_URL } from './redis/options.js';
