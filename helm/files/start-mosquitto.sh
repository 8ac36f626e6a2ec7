# Writes the passwords and the access list from the Secrets, and starts Mosquitto.
# Its one argument is the topic prefix.
set -eu
umask 077
prefix=$1 passwords=/mosquitto/run/passwords acl=/mosquitto/run/acl

add_user() {
    if cut -d: -f1 $passwords | grep -qxF -e "$1"; then
        echo "The users' Secret names $1 twice, or names the broker's own user." >&2
        exit 1
    fi
    # Given as an argument, a password may hold a colon, which in the file would cut it short.
    mosquitto_passwd -b $passwords "$1" "$(tr -d '\r' <"$2")"
    printf '\nuser %s\n' "$1" >>$acl
}

allow() {
    printf 'topic %s %s/%s\n' "$1" "$prefix" "$2" >>$acl
}

: >$passwords
: >$acl
add_user fogbroker /mosquitto/secret/password
allow readwrite '#'

for file in /mosquitto/users/*; do
    [ -f "$file" ] || continue
    key=${file##*/}
    role=${key%%.*} user=${key#*.}
    add_user "$user" "$file"
    case $role in
    gateway) allow write "+/requests/$user" && allow read "+/decisions/$user" ;;
    node) allow write "+/status/$user" && allow read "+/nodes/$user" ;;
    nodes) allow write '+/status/+' && allow read '+/nodes/+' ;;
    cloud) allow read '+/cloud' ;;
    operator) allow read '#' && allow write '+/requests/+' && allow write '+/status/+' ;;
    *)
        echo "The users' Secret has the key $key. Begin it with gateway., node., nodes., cloud. or operator." >&2
        exit 1
        ;;
    esac
done

exec mosquitto -c /mosquitto/config/mosquitto.conf
