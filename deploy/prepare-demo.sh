#!/bin/sh
# Fills the volumes of compose.yaml, each with one machine's secrets or one worker's shard.
# A step marks itself done last, so one that was cut short is repeated and a whole one never is.
set -eu
cd /demo
scratch=$(mktemp -d)

if [ ! -e secrets/coordinator/.done ]; then
    rsnag certs coordinator --workers 3 --days 3650 --out "$scratch" >/dev/null
    for holder in coordinator worker-1 worker-2 worker-3; do
        cp "$scratch/$holder"/* "secrets/$holder"
    done
    touch secrets/coordinator/.done
    echo "Wrote a token and certificates."
fi

if [ ! -e shards/3/.done ]; then
    rsnag split --workers 3 --out "$scratch" >/dev/null
    for n in 1 2 3; do
        cp "$scratch/digits-$n.npz" "shards/$n"
    done
    touch shards/3/.done
    echo "Wrote the demo's three shards."
fi
