# A coordinator and three workers train the demo over mutual TLS. From this folder:
#   docker compose up
#   docker compose cp coordinator:/results .
# docs/deployment.md shows how to put your own data in the demo's place.
name: rsnag

x-service: &service
  image: rsnag:local
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Docker hands its proxy to every container, and a proxy cannot reach this private network.
  environment:
    no_proxy: coordinator,localhost,127.0.0.1
    NO_PROXY: coordinator,localhost,127.0.0.1
  # A finished run exits 0 and stays down. The count ends a failure that would only repeat.
  restart: on-failure:5

x-worker: &worker
  <<: *service
  entrypoint:
    - rsnag
    - work
    - --connect=coordinator:7070
    - --token-file=/run/secrets/token
    - --tls-ca=/run/secrets/ca.pem
    - --tls-cert=/run/secrets/cert.pem
    - --tls-key=/run/secrets/key.pem
  depends_on:
    coordinator: {condition: service_healthy}

services:
  # Compose wants the files under `secrets:` to exist before anything starts, and a fresh clone has
  # none. So this service writes them into a volume for each machine. hosts/ does use `secrets:`.
  prepare:
    <<: *service
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    pull_policy: build
    restart: "no"
    network_mode: none
    entrypoint: [prepare-demo]
    volumes:
      - coordinator-secrets:/demo/secrets/coordinator
      - worker-1-secrets:/demo/secrets/worker-1
      - worker-2-secrets:/demo/secrets/worker-2
      - worker-3-secrets:/demo/secrets/worker-3
      - shard-1:/demo/shards/1
      - shard-2:/demo/shards/2
      - shard-3:/demo/shards/3

  coordinator:
    <<: *service
    entrypoint:
      - rsnag
      - serve
      - --workers=3
      - --listen=0.0.0.0:7070
      - --token-file=/run/secrets/token
      - --tls-ca=/run/secrets/ca.pem
      - --tls-cert=/run/secrets/cert.pem
      - --tls-key=/run/secrets/key.pem
      - --out=/results
      - --resume
      - --join-timeout=300 # or it would outlast a worker that has used up its restarts
    command: [--C=0.1, --tol=1e-4]
    volumes:
      - coordinator-secrets:/run/secrets:ro
      - results:/results
    healthcheck:
      test:
        - CMD
        - rsnag
        - health
        - --tls-ca=/run/secrets/ca.pem
        - --tls-cert=/run/secrets/cert.pem
        - --tls-key=/run/secrets/key.pem
      interval: 10s
      timeout: 15s
      start_period: 60s
    stop_grace_period: 30s # SIGTERM saves a checkpoint and the model so far
    depends_on:
      prepare: {condition: service_completed_successfully}

  worker-1:
    <<: *worker
    command: [/data/digits-1.npz]
    volumes: ["shard-1:/data:ro", "worker-1-secrets:/run/secrets:ro"]

  worker-2:
    <<: *worker
    command: [/data/digits-2.npz]
    volumes: ["shard-2:/data:ro", "worker-2-secrets:/run/secrets:ro"]

  worker-3:
    <<: *worker
    command: [/data/digits-3.npz]
    volumes: ["shard-3:/data:ro", "worker-3-secrets:/run/secrets:ro"]

volumes:
  results:
  shard-1:
  shard-2:
  shard-3:
  coordinator-secrets:
  worker-1-secrets:
  worker-2-secrets:
  worker-3-secrets:
