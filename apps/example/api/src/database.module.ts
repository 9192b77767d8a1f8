import { Module } from '@nestjs/common';
import { Database } from '../../shared/src/database/database.js';

@Module({ providers: [Database], exports: [Database] })
export class DatabaseModule {}
