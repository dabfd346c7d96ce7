# One site's worker. docs/deployment.md has the steps. Use absolute paths.
name: rsnag-worker

services:
  worker:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    # Compose mounts secrets with their owner and mode unchanged, so only that owner can read them.
    user: ${OWNER:?set OWNER to the uid and gid of the secrets}
    entrypoint:
      - rsnag
      - work
      - /data${SHARD:?set SHARD to the absolute path of the data file}
      - --connect=${COORDINATOR:?set COORDINATOR to its host and port}
      - --token-file=/run/secrets/token
      - --tls-ca=/run/secrets/ca.pem
      - --tls-cert=/run/secrets/cert.pem
      - --tls-key=/run/secrets/key.pem
    command: ${OPTIONS:-}
    secrets: [token, ca.pem, cert.pem, key.pem]
    volumes:
      # The file keeps its name, which tells its format and is the site's name in the logs.
      - type: bind
        source: ${SHARD}
        target: /data${SHARD}
        read_only: true
      # A SAS file's value labels. Set CATALOGUE to the .sas7bcat file that lies beside it.
      - type: bind
        source: ${CATALOGUE:-/dev/null}
        target: /data${CATALOGUE:-/no-catalogue}
        read_only: true
    restart: on-failure:5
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
