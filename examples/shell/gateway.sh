#!/bin/sh
# Takes a lease and releases it, with Mosquitto's clients alone.
# Arguments go to both clients, as in: ./gateway.sh -h 127.0.0.1 -p 1883
set -eu

answers=$(mktemp)
mosquitto_sub "$@" -q 1 -t fog/plant/decisions/door-3 >"$answers" &
listener=$!
trap 'rm "$answers"; kill "$listener" 2>/dev/null' EXIT

# call ID FIELDS [ARGUMENT...] repeats a message until it is answered. An id is decided only once.
call() {
    id=$1 message="{\"request_id\": \"$1\", $2}"
    shift 2
    for _ in $(seq 50); do
        mosquitto_pub "$@" -q 1 -t fog/plant/requests/door-3 -m "$message" || return
        sleep 0.3
        grep -F "\"request_id\":\"$id\"" "$answers" | grep -v -m 1 '"overloaded"' && return
    done
    echo "no answer to $message" >&2
    return 1
}

run="$(date +%s)-$$"
answer=$(call "ask-$run" '"deadline_ms": 1' "$@")
printf '%s\n' "$answer"

lease_id=$(printf '%s\n' "$answer" | sed -n 's/.*"lease_id":"\([^"]*\)".*/\1/p')
if [ -n "$lease_id" ]; then
    call "release-$run" "\"type\": \"release\", \"lease_id\": \"$lease_id\"" "$@"
fi
