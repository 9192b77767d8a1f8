export { type Connection, redisConnector } from './connector.js';
