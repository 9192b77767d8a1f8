# The example shop. Start it with `docker compose up --build`, and open:
#
#   Console  http://127.0.0.1:3001/console/#token=for-the-example-shop-only
#   API      http://127.0.0.1:3000/docs
#   Mailbox  http://127.0.0.1:8025
#
# The passwords in this file are no secret, so these three are published on loopback only.
name: shop

x-shop: &shop
  build: .
  init: true
  environment:
    CONSOLE_TOKEN: ${CONSOLE_TOKEN:-for-the-example-shop-only}
    DATABASE_URL: postgres://shop:shop@postgres/shop
    REPORTS_DATABASE_URL: postgres://shop:shop@postgres/reports
    SMTP_URL: smtp://mailbox:1025
    SUBSCRIPTIONS_KEY: for the example shop only, and no secret
    # Lets a customer subscribe a private address, such as http://partner:8080/. Never in production.
    SUBSCRIPTIONS_ON_LOCALHOST: 'true'
    WEBHOOK_URL: http://partner:8080/
    WEBHOOK_SECRET: whsec_Zm9yIHRoZSBleGFtcGxlIHNob3Agb25seQ==

x-service: &service
  <<: *shop
  restart: unless-stopped
  # Longer than the relay's shutdownTimeoutMs.
  stop_grace_period: 30s
  depends_on:
    migrate: { condition: service_completed_successfully }

services:
  postgres:
    image: postgres:18
    environment: { POSTGRES_USER: shop, POSTGRES_PASSWORD: shop }
    configs:
      - { source: reports, target: /docker-entrypoint-initdb.d/reports.sql }
    volumes: ['data:/var/lib/postgresql']
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, shop]
      interval: 2s
      retries: 30

  migrate:
    <<: *shop
    command: [ferrybox, migrate]
    depends_on:
      postgres: { condition: service_healthy }

  api:
    <<: *service
    command: [node, dist/apps/example/api/src/main.js]
    ports: ['127.0.0.1:3000:3000']
    healthcheck:
      test:
        [
          CMD,
          node,
          -e,
          "fetch('http://127.0.0.1:3000/health/ready').then((r) => process.exit(r.ok ? 0 : 1))",
        ]
      interval: 5s

  worker: &worker
    <<: *service
    command: [node, dist/apps/example/worker/src/main.js]
    ports: ['127.0.0.1:3001:3001']
    healthcheck:
      test:
        [
          CMD,
          node,
          -e,
          "fetch('http://127.0.0.1:3001/health/ready').then((r) => process.exit(r.ok ? 0 : 1))",
        ]
      interval: 5s

  # A service of its own, because two replicas cannot publish the same port.
  second-worker:
    <<: *worker
    ports: []

  mailbox:
    image: axllent/mailpit:v1.27
    ports: ['127.0.0.1:8025:8025']

  # Receives the shop's webhook and the customers' webhooks, and prints each on a line.
  partner:
    image: node:24-slim
    init: true
    command:
      [
        node,
        -e,
        "http.createServer((request, response) => require('stream/consumers').text(request).then((body) => console.log(request.url, body), console.error).then(() => response.end())).listen(8080)",
      ]

configs:
  reports:
    content: create database reports;

volumes:
  data:
