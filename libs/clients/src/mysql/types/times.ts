import { type Convert, misfit, sizeOf, type Typed } from './type.js';

// The server guesses at other forms: "01/02/03" is a day to it, and "1234" twelve minutes.
const MOMENT =
  /^(\d{4}-(?!00)\d\d-(?!00)\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)?(?:Z|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?(?::([0-5]\d))?)?)?$/;
const TIME = /^(-?)(\d{1,3}):([0-5]\d)(?::([0-5]\d)(?:\.(\d+))?)?$/;
const PLAIN_TIME = /^([01]\d|2[0-3]):[0-5]\d:[0-5]\d$/;
const NOT_ISO = 'takes only ISO 8601, not';

/** Into UTC, as neither server reads a time that ends in `Z`. */
export function momentConverter(column: Typed): Convert {
  const toFraction = fractionConverter(column);
  return (text) => {
    const [, day, minute = '00:00', second = '00', fraction = '', sign, ...offset] =
      MOMENT.exec(text) ?? [];
    if (!day) throw misfit(column, text, NOT_ISO);
    const [time, rest] = [`${minute}:${second}`, toFraction(fraction, text)];
    // An event's own times need no arithmetic, and the server rejects a day that does not exist.
    if (!sign && PLAIN_TIME.test(time)) return `${day} ${time}${rest}`;

    const ahead = offset.reduce((sum, part: string | undefined) => sum * 60 + Number(part ?? 0), 0);
    const utc = new Date(Date.parse(`${day}T${time}Z`) + (sign === '-' ? 1000 : -1000) * ahead);
    const year = utc.getUTCFullYear();
    // JavaScript reads 30 February as a day in March.
    if (!(year >= 0 && year <= 9999) || !new Date(day).toISOString().startsWith(day))
      throw misfit(column, text, 'cannot take');
    return `${utc.toISOString().slice(0, 19).replace('T', ' ')}${rest}`;
  };
}

export function dateConverter(column: Typed): Convert {
  return (text) => {
    const [, day] = MOMENT.exec(text) ?? [];
    if (!day) throw misfit(column, text, NOT_ISO);
    if (/[1-9]/.test(text.slice(day.length))) throw misfit(column, text, 'would drop the time of');
    return day;
  };
}

export function timeConverter(column: Typed): Convert {
  const toFraction = fractionConverter(column);
  return (text) => {
    const [, sign = '', hours, minute = '', second = '00', fraction = ''] = TIME.exec(text) ?? [];
    if (!hours) throw misfit(column, text, 'takes only a time without an offset, not');
    const hour = String(Number(hours)).padStart(2, '0');
    return `${/[1-9]/.test(text) ? sign : ''}${hour}:${minute}:${second}${toFraction(fraction, text)}`;
  };
}

/** One server rounds a fraction of a second that is too long, and the other cuts it. */
function fractionConverter(column: Typed): (digits: string, text: string) => string {
  const precision = sizeOf(column);
  return (digits, text) => {
    if (digits.length > precision && /[1-9]/.test(digits.slice(precision)))
      throw misfit(column, text, 'would round');
    return precision === 0 ? '' : `.${digits.slice(0, precision).padEnd(precision, '0')}`;
  };
}

/** A clock's reading, which is in UTC and ends in `Z`, to the precision of a column that holds times. */
export function readClock(column: Typed, time: string): string {
  if (column.type === 'date') return time.slice(0, 10);
  if (!/^(datetime|timestamp)\b/.test(column.type)) return time;
  const precision = sizeOf(column);
  return `${time.slice(0, -1).slice(0, precision === 0 ? 19 : 20 + precision)}Z`;
}
