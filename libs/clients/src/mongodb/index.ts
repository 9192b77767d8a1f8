export { classify, isChangedId, isDuplicateId } from './classify.js';
export { checkOptions, linkTo } from './connect.js';
