# The example shop. Its passwords are for a laptop: only the API and the mailbox are published, on loopback.
name: shop

x-shop: &shop
  build: .
  init: true
  environment:
    DATABASE_URL: postgres://shop:shop@postgres/shop
    REPORTS_DATABASE_URL: postgres://shop:shop@postgres/reports
    SMTP_URL: smtp://mailbox:1025
    SUBSCRIPTIONS_KEY: for the example shop only, and no secret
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
    command:
      [
        node,
        dist/apps/cli/src/main.js,
        migrate,
        --config,
        dist/apps/example/worker/src/outbox.options.js,
      ]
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

  worker:
    <<: *service
    command: [node, dist/apps/example/worker/src/main.js]
    deploy: { replicas: 2 }
    healthcheck:
      test:
        [
          CMD,
          node,
          -e,
          "fetch('http://127.0.0.1:3001/health/ready').then((r) => process.exit(r.ok ? 0 : 1))",
        ]
      interval: 5s

  mailbox:
    image: axllent/mailpit:v1.27
    ports: ['127.0.0.1:8025:8025']

  partner:
    image: node:24-slim
    init: true
    command:
      [
        node,
        -e,
        "http.createServer((request, response) => request.on('end', () => response.end()).pipe(process.stdout)).listen(8080)",
      ]

configs:
  reports:
    content: create database reports;

volumes:
  data:
