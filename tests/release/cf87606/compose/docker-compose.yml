# Written by `cellbeam deploy --target compose`, which replaces it each time. See docs/compose.md.

x-impairment: &impairment
  BACKHAUL_DELAY_MS: ${BACKHAUL_DELAY_MS:-}
  BACKHAUL_JITTER_MS: ${BACKHAUL_JITTER_MS:-}
  BACKHAUL_LOSS: ${BACKHAUL_LOSS:-}

x-node: &node
  image: ${CELLBEAM_IMAGE:-cellbeam}
  pull_policy: never
  labels: {cellbeam.network: "a84253dc870ec98b"}  # another network gets new containers
  depends_on:
    keys: {condition: service_completed_successfully}
  restart: on-failure
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  # The name of a stopped peer then fails at once, and is never asked of an outside server.
  dns: [127.0.0.1]
  dns_search: [.]

services:
  # Makes the keys that are missing, gives each node its folder, and ends.
  keys:
    image: ${CELLBEAM_IMAGE:-cellbeam}
    pull_policy: never
    build:
      context: ${CELLBEAM_SOURCE:-.}
      args: [BASE_IMAGE]
    command: ["python", "-m", "testbed.containers.make_keys", "/cellbeam-network", "/nodes"]
    environment: *impairment
    user: "0:0"
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE]
    volumes:
      - bs0:/nodes/bs0
      - bs1:/nodes/bs1
      - users0:/nodes/users0
      - users1:/nodes/users1
      - monitor:/nodes/monitor
      - operator:/nodes/operator
      - ./cellbeam-network:/cellbeam-network:ro,z

  bs0:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs0-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs0:/node:ro"]
    networks:
      backhaul: {aliases: [bs0-backhaul]}
      air: {aliases: [bs0-air]}
      telemetry: {aliases: [bs0-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  bs1:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs1-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs1:/node:ro"]
    networks:
      backhaul: {aliases: [bs1-backhaul]}
      air: {aliases: [bs1-air]}
      telemetry: {aliases: [bs1-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users0:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users0:/node:ro"]
    networks:
      air: {aliases: [users0-air]}
      telemetry: {aliases: [users0-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users1:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users1:/node:ro"]
    networks:
      air: {aliases: [users1-air]}
      telemetry: {aliases: [users1-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  monitor:
    <<: *node
    command: ["cellbeam", "monitor", "/node/node.toml", "--health-file", "/tmp/health.json", "--dashboard-address", "0.0.0.0:8400"]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:${CELLBEAM_DASHBOARD_PORT:-8400}:8400"]
    volumes: ["monitor:/node:ro"]
    networks:
      telemetry: {aliases: [monitor-telemetry]}
      dashboard: {}
    healthcheck:
      test: ["CMD", "cellbeam", "monitor", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  # Not started by `up`. Try: docker compose run --rm operator status
  operator:
    image: ${CELLBEAM_IMAGE:-cellbeam}
    pull_policy: never
    profiles: [control]
    entrypoint: ["cellbeam", "control", "/node/node.toml"]
    command: [status]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    dns: [127.0.0.1]
    dns_search: [.]
    volumes: ["operator:/node:ro"]
    networks: [telemetry]

networks:
  backhaul: {internal: true}
  air: {internal: true}
  telemetry: {internal: true}
  dashboard: {}  # an internal network can publish no port

volumes:
  bs0: {}
  bs1: {}
  users0: {}
  users1: {}
  monitor: {}
  operator: {}
