export * from './calling.js';
export * from './managing.js';
export * from './operating.js';
