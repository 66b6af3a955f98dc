# Six nodes and three sentinels.
#
#   docker compose up -d
#   cluster-admin create --replicas 1      or: docker compose run --rm cluster-admin create --replicas 1
#
# Clients on the host use 127.0.0.1:7001-7006, and containers in this project node1:6379 to node6:6379.
# Each is redirected to addresses that it can reach. docs/deployment.md has the variables.

x-environment: &environment
  SLOTWISE_PASSWORD: ${SLOTWISE_PASSWORD:-}
  SLOTWISE_DURABILITY: ${SLOTWISE_DURABILITY:-}
  SLOTWISE_NODES: node1:6379,node2:6379,node3:6379,node4:6379,node5:6379,node6:6379
  SLOTWISE_SENTINELS: sentinel1:26379,sentinel2:26379,sentinel3:26379

x-container: &container
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      PYTHON_VERSION: ${PYTHON_VERSION:-3.13}
      SLOTWISE_COMPILE: ${SLOTWISE_COMPILE:-auto}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 3s
  timeout: 5s
  retries: 5
  start_period: 60s

x-node: &node
  <<: *container
  command: [slotwise-start, node]
  labels: {slotwise.role: node}
  restart: unless-stopped
  stop_grace_period: 30s
  healthcheck: {<<: *health, test: [CMD, slotwise-ready, "6379"]}

x-sentinel: &sentinel
  <<: *container
  command: [slotwise-start, sentinel]
  labels: {slotwise.role: sentinel}
  restart: unless-stopped
  healthcheck: {<<: *health, test: [CMD, slotwise-ready, "26379"]}

services:
  node1:
    <<: *node
    hostname: node1
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7001"}
    ports: ["127.0.0.1:7001:7000"]
    volumes: ["node1:/data"]

  node2:
    <<: *node
    hostname: node2
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7002"}
    ports: ["127.0.0.1:7002:7000"]
    volumes: ["node2:/data"]

  node3:
    <<: *node
    hostname: node3
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7003"}
    ports: ["127.0.0.1:7003:7000"]
    volumes: ["node3:/data"]

  node4:
    <<: *node
    hostname: node4
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7004"}
    ports: ["127.0.0.1:7004:7000"]
    volumes: ["node4:/data"]

  node5:
    <<: *node
    hostname: node5
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7005"}
    ports: ["127.0.0.1:7005:7000"]
    volumes: ["node5:/data"]

  node6:
    <<: *node
    hostname: node6
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:7006"}
    ports: ["127.0.0.1:7006:7000"]
    volumes: ["node6:/data"]

  sentinel1:
    <<: *sentinel
    hostname: sentinel1
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:26379"}
    ports: ["127.0.0.1:26379:7000"]
    volumes: ["sentinel1:/data"]

  sentinel2:
    <<: *sentinel
    hostname: sentinel2
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:26380"}
    ports: ["127.0.0.1:26380:7000"]
    volumes: ["sentinel2:/data"]

  sentinel3:
    <<: *sentinel
    hostname: sentinel3
    environment: {<<: *environment, SLOTWISE_PUBLISHED_ADDRESS: "127.0.0.1:26381"}
    ports: ["127.0.0.1:26381:7000"]
    volumes: ["sentinel3:/data"]

  cluster-admin:
    <<: *container
    profiles: [tools]
    entrypoint: [cluster-admin]
    command: [status]
    environment: *environment

volumes:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  sentinel1:
  sentinel2:
  sentinel3:
