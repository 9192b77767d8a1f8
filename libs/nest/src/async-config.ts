import {
  ConfigurableModuleBuilder,
  type ConfigurableModuleAsyncOptions,
  Module,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { FerryboxOptions } from '#relay';

/** What `forRootAsync()` takes, and the outboxes that are injected by name. */
export type AsyncConfig = ConfigurableModuleAsyncOptions<FerryboxOptions> & {
  readonly names?: readonly string[];
};

/** Adds types to a configuration that both `forRootAsync()` and the commands can use. */
export function defineAsyncConfig(config: AsyncConfig): AsyncConfig {
  return config;
}

const OPTIONS = Symbol('The options for a command');

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<FerryboxOptions>({
  optionsInjectionToken: OPTIONS,
}).build();

@Module({})
class FerryboxConfig extends ConfigurableModuleClass {}

/** Starts only the modules in `imports`. They stay open, as a function among the options may use them. */
export async function resolveAsyncConfig(config: AsyncConfig): Promise<unknown> {
  const context = await NestFactory.createApplicationContext(FerryboxConfig.registerAsync(config), {
    logger: false,
    abortOnError: false,
  });
  return context.get<unknown>(OPTIONS);
}
