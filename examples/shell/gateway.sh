#!/bin/sh
# Takes a lease and releases it, with Mosquitto's clients alone.
# Arguments go to both clients, as in: ./gateway.sh -h 127.0.0.1 -p 1883
set -eu

requests=fog/plant/requests/door-3
decisions=fog/plant/decisions/door-3
request_id="$(date +%s)-$$"

# A lasting session (-c) keeps the answers that come while mosquitto_sub is not running.
listen() { mosquitto_sub -q 1 -c -i "door-3-$request_id" -t "$decisions" "$@"; }
trap 'mosquitto_sub "$@" -i "door-3-$request_id" -t "$decisions" -E' EXIT
listen "$@" -E

mosquitto_pub "$@" -q 1 -t "$requests" -m "{\"request_id\": \"$request_id\", \"deadline_ms\": 1}"
answer=$(listen "$@" -C 1 -W 10)
echo "$answer"

lease_id=$(echo "$answer" | sed -n 's/.*"lease_id":"\([^"]*\)".*/\1/p')
if [ -n "$lease_id" ]; then
    mosquitto_pub "$@" -q 1 -t "$requests" -m "{\"type\": \"release\", \"lease_id\": \"$lease_id\"}"
    listen "$@" -C 1 -W 10
fi
