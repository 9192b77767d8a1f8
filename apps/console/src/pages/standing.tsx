import type { VNode } from 'preact';
import type { Standing as Stands } from '#store/reports';
import { ActionButton } from '../actions/button.js';
import { send } from '../actions/flags.js';
import { number } from '../format.js';
import { Delivery } from '../parts/delivery.js';
import { Loaded } from '../parts/page.js';
import { Text } from '../parts/text.js';
import type { Polled } from '../poll.js';
import { useDestination } from '../session.js';

/** For each destination, the oldest of a key's events that it is owed, or else its newest. */
export function Standing({ from, name }: { from: Polled<Stands[]>; name: string }): VNode {
  return (
    <section class="panel standing" aria-labelledby="standing">
      <h2 id="standing">Where it stands</h2>
      <Loaded from={from}>
        {(all) => (
          <ul class="deliveries">
            {all.map((one) => (
              <Line key={one.destination} of={one} name={name} />
            ))}
          </ul>
        )}
      </Loaded>
    </section>
  );
}

function Line({ of, name }: { of: Stands; name: string }): VNode {
  const { destination, current, owed, skipped, neverSent, newestArrived, pruned, reason } = of;
  const status = useDestination(destination);
  const offer = neverSent > 0 && status && (
    <ActionButton
      plain
      action={send({ destination, key: name }, status)}
      subject={`${destination} what it never had`}
    />
  );
  if (!current) {
    return (
      <li class="delivery quiet">
        <span>{destination}</span>
        <span class="state plain">{pruned ? 'not known' : 'not sent'}</span>
        <span class="detail">
          <Text>{reason ?? ''}</Text>
        </span>
        <span class="buttons">{offer}</span>
      </li>
    );
  }
  const others = skipped - Number(current.state === 'skipped');
  const facts = [
    `v${current.keyVersion ?? ''}`,
    owed > 1 && `${number(owed - 1)} more owed`,
    others > 0 && `${number(others)} skipped`,
    neverSent > 0 && `${number(neverSent)} never sent`,
    newestArrived &&
      newestArrived.keyVersion !== current.keyVersion &&
      `v${newestArrived.keyVersion} arrived`,
  ];
  return (
    <Delivery event={current} delivery={current} tools={offer}>
      {facts.map((fact) => fact && `${fact} · `)}
    </Delivery>
  );
}
