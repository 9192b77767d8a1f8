export { isNarrower } from './choice.js';
export { refuseHiddenPaths } from './hidden.js';
export { type Past, Rule } from './rule.js';
export { changesBetween, type Shape, shapeOf } from './shape.js';
export { UnknownPaths } from './unknown-paths.js';
export { jsonSchemaOf } from './json-schema.js';
