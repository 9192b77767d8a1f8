export { answer, answerProblem, Problem } from './answer.js';
export { allow, readBody } from './request.js';
