# A standing site, which serves job after job. docs/deployment.md has the steps. Use absolute paths.
name: rsnag-site

services:
  site:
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
      - /data/${FILE:?set FILE to the name of the data file in DATA}
      - --stay
      - --name=${SITE:?set SITE to what the coordinator calls this site}
      - --policy=/etc/rsnag/policy.toml
      - --out=/results
      - --connect=${COORDINATOR:?set COORDINATOR to its host and port}
      - --token-file=/run/secrets/token
      - --tls-ca=/run/secrets/ca.pem
      - --tls-cert=/run/secrets/cert.pem
      - --tls-key=/run/secrets/key.pem
    command: ${OPTIONS:-}
    secrets: [token, ca.pem, cert.pem, key.pem]
    volumes:
      # The folder, since a file that is mounted alone stays the old one when it is replaced.
      # A SAS file's catalogue comes along in it.
      - type: bind
        source: ${DATA:?set DATA to the folder of the data file}
        target: /data
        read_only: true
      - type: bind
        source: ${POLICY:-../policy.toml}
        target: /etc/rsnag/policy.toml
        read_only: true
      - type: bind
        source: ${RESULTS:?set RESULTS to an existing folder}
        target: /results
    restart: unless-stopped
    logging:
      driver: local # which rotates its files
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
