// Replaces each module that reads the package's own files with one that holds what it read.
// An application that is bundled has no such folder to read from.
import { writeFileSync } from 'node:fs';

for (const file of [
  'dist/libs/store/src/schema/package-files.js',
  'dist/libs/admin/src/http/page-files.js',
]) {
  const functions = Object.entries(await import(`../${file}`)).map(
    ([name, read]) => `export const ${name} = () => (${JSON.stringify(read(), null, 2)});\n`,
  );
  writeFileSync(file, functions.join(''));
}
