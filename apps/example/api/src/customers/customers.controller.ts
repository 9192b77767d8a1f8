import { Body, Controller, Delete, Get, HttpCode, Param, Patch, Post } from '@nestjs/common';
import { ApiCreatedResponse, ApiNoContentResponse, ApiOkResponse } from '@nestjs/swagger';
import { Customer } from '../../../shared/src/customer.js';
import { ApiIdempotent, IdempotencyKey } from '../http/idempotency.js';
import { IdParams } from '../http/validation.js';
import { CustomerChanges, NewCustomer } from './customers.requests.js';
import { CustomersService } from './customers.service.js';

@Controller('customers')
export class CustomersController {
  constructor(private readonly customers: CustomersService) {}

  @Post()
  @ApiIdempotent()
  @ApiCreatedResponse({ standardSchema: Customer })
  register(
    @Body({ schema: NewCustomer }) request: NewCustomer,
    @IdempotencyKey() key?: string,
  ): Promise<Customer> {
    return this.customers.register(request, key);
  }

  @Get(':id')
  @ApiOkResponse({ standardSchema: Customer })
  find(@Param({ schema: IdParams }) { id }: IdParams): Promise<Customer> {
    return this.customers.find(id);
  }

  @Patch(':id')
  @ApiOkResponse({ standardSchema: Customer })
  change(
    @Param({ schema: IdParams }) { id }: IdParams,
    @Body({ schema: CustomerChanges }) changes: CustomerChanges,
  ): Promise<Customer> {
    return this.customers.change(id, changes);
  }

  @Delete(':id')
  @HttpCode(204)
  @ApiNoContentResponse()
  delete(@Param({ schema: IdParams }) { id }: IdParams): Promise<void> {
    return this.customers.delete(id);
  }
}
