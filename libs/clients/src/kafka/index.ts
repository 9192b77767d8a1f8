export {
  type ClientError,
  type Config,
  loadProducer,
  type Metadata,
  type NativeProducer,
} from './client.js';
