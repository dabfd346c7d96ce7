# The coordinator on a host of its own. docs/deployment.md has the steps. Use absolute paths.
name: rsnag-coordinator

services:
  coordinator:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    # Compose mounts secrets with their owner and mode unchanged, so only that owner can read them.
    user: ${OWNER:?set OWNER to the uid and gid of the secrets}
    entrypoint:
      - rsnag
      - serve
      - --workers=${WORKERS:?set WORKERS to the number of sites}
      - --listen=0.0.0.0:7070
      - --token-file=/run/secrets/token
      - --tls-ca=/run/secrets/ca.pem
      - --tls-cert=/run/secrets/cert.pem
      - --tls-key=/run/secrets/key.pem
      - --out=/results
      - --resume
    command: ${OPTIONS:-}
    secrets: [token, ca.pem, cert.pem, key.pem]
    volumes:
      - type: bind
        source: ${RESULTS:?set RESULTS to an existing folder}
        target: /results
    ports: ["7070:7070"]
    healthcheck:
      test:
        - CMD
        - rsnag
        - health
        - --tls-ca=/run/secrets/ca.pem
        - --tls-cert=/run/secrets/cert.pem
        - --tls-key=/run/secrets/key.pem
      timeout: 15s
      start_period: 60s
    restart: on-failure:5
    stop_grace_period: 30s
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

secrets:
  token:
    file: ${SECRETS:?set SECRETS to the folder from rsnag certs}/token
  ca.pem:
    file: ${SECRETS}/ca.pem
  cert.pem:
    file: ${SECRETS}/cert.pem
  key.pem:
    file: ${SECRETS}/key.pem
