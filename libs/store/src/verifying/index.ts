export { type Expected, type ExpectedChunk, readExpected } from './expected.js';
export { type History, readHistory, recordVerification } from './history.js';
export { type Recheck, recheck } from './recheck.js';
export { type Redrive, redriver } from './repair.js';
export { countOrNull, findStrays, type Stray } from './strays.js';
