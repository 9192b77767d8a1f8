export { dial } from './dial.js';
