import { Body, Controller, Get, HttpCode, Param, Patch, Post, Put } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse } from '@nestjs/swagger';
import { Order } from '../../../shared/src/order.js';
import { ApiIdempotent, IdempotencyKey } from '../http/idempotency.js';
import { IdParams } from '../http/validation.js';
import { NewOrder, OrderChanges, Reminder } from './orders.requests.js';
import { OrdersService } from './orders.service.js';

@Controller('orders')
export class OrdersController {
  constructor(private readonly orders: OrdersService) {}

  @Post()
  @ApiIdempotent()
  @ApiCreatedResponse({ standardSchema: Order })
  place(
    @Body({ schema: NewOrder }) request: NewOrder,
    @IdempotencyKey() key?: string,
  ): Promise<Order> {
    return this.orders.place(request, key);
  }

  @Get(':id')
  @ApiOkResponse({ standardSchema: Order })
  find(@Param({ schema: IdParams }) { id }: IdParams): Promise<Order> {
    return this.orders.find(id);
  }

  @Patch(':id')
  @ApiOkResponse({ standardSchema: Order })
  change(
    @Param({ schema: IdParams }) { id }: IdParams,
    @Body({ schema: OrderChanges }) changes: OrderChanges,
  ): Promise<Order> {
    return this.orders.change(id, changes);
  }

  @Put(':id/reminder')
  @HttpCode(204)
  remind(
    @Param({ schema: IdParams }) { id }: IdParams,
    @Body({ schema: Reminder }) reminder: Reminder,
  ): Promise<void> {
    return this.orders.remind(id, reminder);
  }

  @Post(':id/cancel')
  @HttpCode(200)
  @ApiIdempotent()
  @ApiOkResponse({ standardSchema: Order })
  cancel(
    @Param({ schema: IdParams }) { id }: IdParams,
    @IdempotencyKey() key?: string,
  ): Promise<Order> {
    return this.orders.cancel(id, key);
  }
}
