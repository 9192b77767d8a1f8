import { type Path, quote } from '#core';
import {
  COMMON_OPTIONS,
  type Config,
  type Destination,
  invalidConfig,
  parseOptions,
} from '#core/config';
import { endpointsOptions, type EndpointsSettings } from '#sinks';

export interface EndpointsDestination {
  readonly destination: Destination;
  readonly settings: EndpointsSettings;
  readonly path: Path;
}

/** The configured destination of that name, which must have the sink `endpoints`. */
export function endpointsDestination(config: Config, name: string): EndpointsDestination {
  const all = config.destinations.filter(({ sink }) => sink === 'endpoints');
  const destination = all.find((one) => one.name === name);
  if (!destination) {
    const remedy =
      all.length > 0 ? `Name one of these: ${all.map((one) => one.name).join(', ')}` : 'Add one';
    throw invalidConfig(
      `there is no destination ${quote(name || '')} with the sink "endpoints". ${remedy}`,
    );
  }
  const path = ['destinations', name];
  const settings = parseOptions(endpointsOptions, destination.sinkOptions, path, COMMON_OPTIONS);
  return { destination, settings, path };
}
