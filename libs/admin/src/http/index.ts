export { answer, answerProblem, Problem } from './answer.js';
export { allow, readBody, readParameters } from './request.js';
