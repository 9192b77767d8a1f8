# The example shop. One image serves as its API, its worker and the ferrybox command.
FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
# With the development dependencies, as Nest and the shop's other libraries are among them.
RUN npm ci --include=dev --ignore-scripts --no-audit --no-fund
COPY . .
RUN node scripts/build.mjs

FROM node:24-slim
WORKDIR /app
ENV NODE_ENV=production HOST=0.0.0.0
ENV FERRYBOX_CONFIG=/app/dist/apps/example/worker/src/outbox.options.js
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
# The build has put the SQL and the console's files into dist.
COPY --from=build /app/dist dist
RUN ln -s /app/dist/apps/cli/src/main.js /usr/local/bin/ferrybox
USER node
# The API, and the worker with the console.
EXPOSE 3000 3001
CMD ["node", "dist/apps/example/api/src/main.js"]
