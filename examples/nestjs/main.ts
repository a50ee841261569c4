// A shop and two replicas of a billing service. They share a process here, and need not.
// Run it with: npx tsc -p examples/nestjs && node build/nestjs-example/main.js
import { Controller, Inject, Injectable, Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import {
  ClientProxy,
  ClientsModule,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  RpcException,
} from "@nestjs/microservices";
import { Broker } from "headrace";
import { HeadraceClient, HeadraceContext, HeadraceServer } from "headrace/nestjs";
import { firstValueFrom } from "rxjs";

let onBilled: () => void;
const billed = new Promise<void>((resolve) => (onBilled = resolve));

@Controller()
class BillingController {
  @MessagePattern({ cmd: "total" })
  total(prices: number[]): number {
    return prices.reduce((sum, price) => sum + price, 0);
  }

  @EventPattern("order.placed")
  bill(@Payload() order: { total: number }, @Ctx() context: HeadraceContext): void {
    if (context.getDeliveries() === 1) throw new RpcException("The bank is busy.");
    console.log(`Billed ${order.total} on attempt ${context.getDeliveries()}`);
    onBilled();
  }
}

@Module({ controllers: [BillingController] })
class BillingModule {}

@Injectable()
class Checkout {
  constructor(@Inject("BUS") private readonly bus: ClientProxy) {}

  async buy(prices: number[]): Promise<void> {
    const total = await firstValueFrom(this.bus.send<number>({ cmd: "total" }, prices));
    await firstValueFrom(this.bus.emit("order.placed", { total }));
  }
}

async function startBilling(url: string) {
  const strategy = new HeadraceServer({ url, queue: "billing" });
  const app = await NestFactory.createMicroservice(BillingModule, { strategy, logger: ["error"] });
  await app.listen();
  return app;
}

function startShop(url: string) {
  @Module({
    imports: [
      ClientsModule.register([{ name: "BUS", customClass: HeadraceClient, options: { url } }]),
    ],
    providers: [Checkout],
  })
  class ShopModule {}
  return NestFactory.createApplicationContext(ShopModule, { logger: ["error"] });
}

async function main(): Promise<void> {
  const broker = await Broker.start({ listen: "tcp://127.0.0.1:0" });
  const [url] = broker.endpoints;
  const replicas = [await startBilling(url), await startBilling(url)];
  const shop = await startShop(url);

  await shop.get(Checkout).buy([30, 12]);
  await billed;

  for (const app of [shop, ...replicas]) await app.close();
  await broker.close();
}

void main();
