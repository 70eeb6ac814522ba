# knell serve with Redis and NATS, for trying it out. Nothing asks for a password,
# so every port is published on loopback only.
#
#   GOOS=linux ./task dist
#   docker compose up --build -d      # the dashboard is at http://127.0.0.1:7480
#   docker compose run --rm knell verify
#   docker compose down -v
#
# Without a registry, first: eval "$(go run ./internal/testkit/images/build)"
services:
  redis:
    image: ${KNELLTEST_REDIS_IMAGE:-redis:7}
    command: ["--maxmemory", "256mb", "--maxmemory-policy", "volatile-lru", "--save", ""]
    ports: ["127.0.0.1:${REDIS_PORT:-6379}:6379"]

  nats:
    image: ${KNELLTEST_NATS_IMAGE:-nats:2}
    command: ["--jetstream", "--store_dir", "/data"]
    ports: ["127.0.0.1:${NATS_PORT:-4222}:4222"]
    volumes: ["streams:/data"]

  knell:
    build: .
    command: ["serve", "--listen", ":7480", "--allow-unauthenticated"]
    environment:
      KNELL_REDIS: redis://redis:6379
      KNELL_NATS: nats://nats:4222
    ports: ["127.0.0.1:${HTTP_PORT:-7480}:7480"]
    depends_on: [redis, nats]
    # It exits if the servers are not listening yet.
    restart: on-failure

volumes:
  streams:
