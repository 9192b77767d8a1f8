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
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/db db
COPY --from=build /app/dist dist
USER node
EXPOSE 3000 3001
CMD ["node", "dist/apps/example/api/src/main.js"]
