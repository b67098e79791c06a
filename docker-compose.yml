# Written by `cellbeam deploy --target compose`, which replaces it each time. See docs/compose.md.

x-impairment: &impairment
  BACKHAUL_DELAY_MS: ${BACKHAUL_DELAY_MS:-}
  BACKHAUL_JITTER_MS: ${BACKHAUL_JITTER_MS:-}
  BACKHAUL_LOSS: ${BACKHAUL_LOSS:-}

x-node: &node
  image: ${CELLBEAM_IMAGE:-cellbeam}
  pull_policy: never
  labels: {cellbeam.network: "hex7"}  # another network gets new containers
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
    command: ["python", "-m", "testbed.containers.make_keys", "hex7", "/nodes"]
    environment: *impairment
    user: "0:0"
    network_mode: none
    read_only: true
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE]
    volumes:
      - bs0:/nodes/bs0
      - bs1:/nodes/bs1
      - bs2:/nodes/bs2
      - bs3:/nodes/bs3
      - bs4:/nodes/bs4
      - bs5:/nodes/bs5
      - bs6:/nodes/bs6
      - users0:/nodes/users0
      - users1:/nodes/users1
      - users2:/nodes/users2
      - users3:/nodes/users3
      - users4:/nodes/users4
      - users5:/nodes/users5
      - users6:/nodes/users6
      - monitor:/nodes/monitor
      - operator:/nodes/operator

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

  bs2:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs2-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs2:/node:ro"]
    networks:
      backhaul: {aliases: [bs2-backhaul]}
      air: {aliases: [bs2-air]}
      telemetry: {aliases: [bs2-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  bs3:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs3-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs3:/node:ro"]
    networks:
      backhaul: {aliases: [bs3-backhaul]}
      air: {aliases: [bs3-air]}
      telemetry: {aliases: [bs3-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  bs4:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs4-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs4:/node:ro"]
    networks:
      backhaul: {aliases: [bs4-backhaul]}
      air: {aliases: [bs4-air]}
      telemetry: {aliases: [bs4-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  bs5:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs5-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs5:/node:ro"]
    networks:
      backhaul: {aliases: [bs5-backhaul]}
      air: {aliases: [bs5-air]}
      telemetry: {aliases: [bs5-telemetry]}
    healthcheck:
      test: ["CMD", "bsnode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  bs6:
    <<: *node
    command: ["python", "-m", "testbed.containers.start_bs", "/node/node.toml", "--health-file", "/tmp/health.json", "--shape", "bs6-backhaul"]
    environment: *impairment
    cap_add: [NET_ADMIN]
    volumes: ["bs6:/node:ro"]
    networks:
      backhaul: {aliases: [bs6-backhaul]}
      air: {aliases: [bs6-air]}
      telemetry: {aliases: [bs6-telemetry]}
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

  users2:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users2:/node:ro"]
    networks:
      air: {aliases: [users2-air]}
      telemetry: {aliases: [users2-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users3:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users3:/node:ro"]
    networks:
      air: {aliases: [users3-air]}
      telemetry: {aliases: [users3-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users4:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users4:/node:ro"]
    networks:
      air: {aliases: [users4-air]}
      telemetry: {aliases: [users4-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users5:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users5:/node:ro"]
    networks:
      air: {aliases: [users5-air]}
      telemetry: {aliases: [users5-telemetry]}
    healthcheck:
      test: ["CMD", "usernode", "/node/node.toml", "--health-file", "/tmp/health.json", "--health"]
      interval: 30s

  users6:
    <<: *node
    command: ["usernode", "/node/node.toml", "--health-file", "/tmp/health.json"]
    security_opt: ["no-new-privileges:true"]
    volumes: ["users6:/node:ro"]
    networks:
      air: {aliases: [users6-air]}
      telemetry: {aliases: [users6-telemetry]}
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
  bs2: {}
  bs3: {}
  bs4: {}
  bs5: {}
  bs6: {}
  users0: {}
  users1: {}
  users2: {}
  users3: {}
  users4: {}
  users5: {}
  users6: {}
  monitor: {}
  operator: {}
