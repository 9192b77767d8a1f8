import { InvalidArgumentError } from 'commander';

export const number = (least, most) => (text) => {
  if (text.trim() !== '' && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new InvalidArgumentError(`Give a number from ${least} to ${most}.`);
};

export const whole = (least, most) => (text) => Math.round(number(least, most)(text));
