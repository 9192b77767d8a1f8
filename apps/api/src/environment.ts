import { z } from 'zod';

const Environment = z.object({
  DATABASE_URL: z.string('must be set to the URL of the shop database'),
  HOST: z.string().default('127.0.0.1'),
  PORT: z.coerce.number().int().min(0).max(65_535).default(3000),
});

export function environment(): z.infer<typeof Environment> {
  const result = Environment.safeParse(process.env);
  if (!result.success) throw new Error(`Invalid environment:\n${z.prettifyError(result.error)}`);
  return result.data;
}
