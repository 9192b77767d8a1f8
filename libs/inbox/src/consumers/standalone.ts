import { jsonLogger } from '#core/json-logger';
import { consumerFields } from './options.js';

/** What a consumer takes outside Nest, where nothing gives it a logger. */
export const standaloneFields = {
  ...consumerFields,
  logger: consumerFields.logger.default(() => jsonLogger()),
};
