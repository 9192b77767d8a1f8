import { readCaptures } from '../status.js';
import { type Check, problemOf } from './check.js';

/** The captured tables that may be missing events. */
export const checkCaptures: Check = async ({ on }) =>
  (await readCaptures(on)).flatMap(({ problem }) => (problem ? problemOf(problem) : []));
