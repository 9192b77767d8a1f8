import { delimiter, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

// .ci/install builds the Kafka client outside node_modules. NODE_PATH is for the tests' child processes.
const tools = process.env.FERRYBOX_TOOLS ?? fileURLToPath(new URL('.tools', import.meta.url));
const kafkaClient = resolve(tools, 'kafka-client/node_modules');
process.env.NODE_PATH = [kafkaClient, process.env.NODE_PATH].filter(Boolean).join(delimiter);

export default {
  roots: ['<rootDir>/apps', '<rootDir>/libs', '<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: {
    '\\.ts$': [
      '@swc/jest',
      {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript', decorators: true },
          transform: { legacyDecorator: true, decoratorMetadata: true },
        },
      },
    ],
  },
  moduleNameMapper: {
    '^ferrybox$': '<rootDir>/libs/ferrybox/src/index.ts',
    '^ferrybox/(nest|relay|admin|inbox|live|endpoints|migration|testing)$':
      '<rootDir>/libs/$1/src/index.ts',
    '^ferrybox/(sinks|consumers)/(.*)$': '<rootDir>/libs/$1/src/$2/index.ts',
    '^(\\.{1,2}/.*)\\.js$': ['$1.js', '$1.ts'],
  },
  testEnvironmentOptions: { customExportConditions: ['ferrybox-source', 'node', 'node-addons'] },
  modulePaths: [kafkaClient],
  globalSetup: '<rootDir>/test/support/global-setup.js',
  globalTeardown: '<rootDir>/test/support/global-teardown.js',
  testSequencer: '<rootDir>/test/support/sequencer.js',
  testTimeout: 60_000,
  // The tests wait for servers so much that it takes four at once to fill two cores.
  maxWorkers: 4,
};
