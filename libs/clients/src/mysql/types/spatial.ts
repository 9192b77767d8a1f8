import { z } from 'zod';
import { findInexactNumber } from '#core/json';
import { type Convert, misfit, type Typed } from './type.js';

const position = z.tuple([z.number(), z.number()]).transform((numbers) => {
  const bytes = Buffer.alloc(16);
  for (const [at, number] of numbers.entries()) bytes.writeDoubleLE(number, at * 8);
  return bytes.toString('hex');
});

type Encoder = z.ZodType<string>;

function integer(value: number): string {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes.toString('hex');
}

const list = (item: Encoder, least = 1): Encoder =>
  z
    .array(item)
    .min(least)
    .transform((items) => integer(items.length) + items.join(''));
const tagged = (code: number, body: Encoder): Encoder =>
  body.transform((hex) => `01${integer(code)}${hex}`);
const shape = (type: string, body: Encoder, field = 'coordinates'): Encoder =>
  z.strictObject({ type: z.literal(type), [field]: body }).transform((one) => one[field] as string);

const point = tagged(1, position);
const line = tagged(2, list(position, 2));
const polygon = tagged(3, list(list(position, 4)));

/** Reads GeoJSON into well-known binary. Whatever that has no place for, such as a height, is an error. */
const geometry: Encoder = z.lazy(() =>
  z.union([
    shape('Point', point),
    shape('LineString', line),
    shape('Polygon', polygon),
    shape('MultiPoint', tagged(4, list(point))),
    shape('MultiLineString', tagged(5, list(line))),
    shape('MultiPolygon', tagged(6, list(polygon))),
    shape('GeometryCollection', tagged(7, list(geometry, 0)), 'geometries'),
  ]),
);

const system = z
  .object({ properties: z.object({ name: z.string().regex(/EPSG::?\d{1,9}$/) }) })
  .transform(({ properties }) => Number(/\d+$/.exec(properties.name)?.[0]));

/** GeoJSON, as the hexadecimal digits of the server's own format. Its functions would round and drop. */
export function spatialConverter(column: Typed): Convert {
  return (text) => {
    let bytes: string;
    try {
      const { crs, ...rest } = JSON.parse(text) as { crs?: unknown };
      const srid = crs === undefined ? (column.srid ?? 0) : system.parse(crs);
      bytes = integer(srid) + geometry.parse(rest);
    } catch {
      throw misfit(column, text, 'takes only a GeoJSON geometry in two dimensions, not');
    }
    const inexact = findInexactNumber(text);
    if (inexact !== undefined) throw misfit(column, inexact, 'would round');
    return bytes;
  };
}
