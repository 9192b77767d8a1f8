import { Controller, type MessageEvent, Sse } from '@nestjs/common';
import { Live } from 'ferrybox/nest';
import { finalize, from, map, mergeMap, type Observable, startWith } from 'rxjs';
import { OrderCancelled, OrderChanged, OrderPlaced } from '../../../shared/src/order.js';

/** Tells a page to read the orders, as it cannot count on having seen each change. */
const RELOAD: MessageEvent = { type: 'reload', data: {} };

@Controller('live')
export class LiveOrdersController {
  constructor(private readonly live: Live) {}

  /** Server-sent events with each order's new state, whichever replica of the API changed it. */
  @Sse('orders')
  orders(): Observable<MessageEvent> {
    const gone = new AbortController();
    const contracts = [OrderPlaced, OrderChanged, OrderCancelled];
    return from(this.live.listen(contracts, { signal: gone.signal })).pipe(
      mergeMap((listener) =>
        from(listener).pipe(
          map((heard) =>
            heard.missed ? RELOAD : { type: heard.event.type, data: heard.event.payload },
          ),
          startWith(RELOAD),
        ),
      ),
      finalize(() => gone.abort()),
    );
  }
}
