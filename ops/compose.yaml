# Three nodes on a private network, with no TLS. See docs/deploying.md.
#
#   ops/container/build
#   docker compose -f ops/compose.yaml up -d
#   docker compose -f ops/compose.yaml exec node1 skerry status

x-node: &node
  image: ${SKERRY_IMAGE:-skerry:latest}
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A node hands its leaderships over before it stops.
  stop_grace_period: 30s
  environment:
    SKERRY_JOIN: node1:7400,node2:7400,node3:7400
    SKERRY_LISTEN: 0.0.0.0:7400
    SKERRY_REDIS: 0.0.0.0:7500
    SKERRY_HTTP: 0.0.0.0:7600

services:
  node1:
    <<: *node
    command: start --insecure --advertise node1:7400
    volumes: ["node1:/data"]
    # Redis and the console, for this machine only. Set a variable to 0 for any free port.
    ports:
      - 127.0.0.1:${SKERRY_REDIS_PORT:-7500}:7500
      - 127.0.0.1:${SKERRY_HTTP_PORT:-7600}:7600

  node2:
    <<: *node
    command: start --insecure --advertise node2:7400
    volumes: ["node2:/data"]

  node3:
    <<: *node
    command: start --insecure --advertise node3:7400
    volumes: ["node3:/data"]

  # Makes a cluster of the three. A repeat changes nothing.
  init:
    image: ${SKERRY_IMAGE:-skerry:latest}
    command: init --endpoints node1:7400
    restart: on-failure
    depends_on: [node1, node2, node3]

volumes:
  node1:
  node2:
  node3:
