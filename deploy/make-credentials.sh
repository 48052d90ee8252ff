#!/bin/sh
# Makes a certificate authority, the broker's certificate, and a password and a certificate for each user.
# What exists is kept, so run it again to add a user.
set -eu
umask 077

fail() { echo "error: $1" >&2; exit 2; }
[ $# -ge 3 ] || fail "usage: $0 DIR HOST[,HOST...] USER...   (a gateway's user is its site id)"
dir=$1 hosts=$2
shift 2
for tool in openssl mosquitto_passwd; do
  command -v $tool >/dev/null || fail "$tool is missing; install openssl and mosquitto"
done
for user; do
  case $user in '' | [.-]* | *[/+#:\\[:space:]]*) fail "\"$user\" cannot be a user; use letters, digits, '_', '.' or '-'" ;; esac
done
case $hosts in '' | *[!A-Za-z0-9.:,-]*) fail "\"$hosts\" is not a list of host names or addresses" ;; esac
names=
for host in $(echo "$hosts" | tr , ' '); do
  case $host in *:*) kind=IP ;; *[!0-9.]*) kind=DNS ;; *) kind=IP ;; esac
  names=${names:+$names,}$kind:$host
done

mkdir -p "$dir/broker" "$dir/users"
cd "$dir"

# certify FILE NAME DAYS OPTION...
certify() {
  file=$1 name=$2 days=$3
  shift 3
  [ ! -e "$file.crt" ] || return 0
  said=$(openssl req -config /dev/null -x509 -utf8 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj "/CN=$name" \
    -days "$days" -keyout "$file.key" -out "$file.crt" -addext subjectKeyIdentifier=hash "$@" 2>&1) || fail "$said"
}
issue() {
  certify "$@" -CA ca.crt -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
    -addext keyUsage=critical,digitalSignature -addext authorityKeyIdentifier=keyid
}

certify ca "Gridkeel CA" 7300 -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign,cRLSign
issue broker/broker "Gridkeel broker" 825 -addext extendedKeyUsage=serverAuth -addext "subjectAltName=$names"
for user; do
  issue "users/$user" "$user" 825 -addext extendedKeyUsage=clientAuth
  [ -e "users/$user.password" ] || openssl rand -hex 24 >"users/$user.password"
done

# Hashed in place, because a password on a command line is visible to every user of the machine.
for file in users/*.password; do
  printf '%s:%s\n' "$(basename "$file" .password)" "$(cat "$file")"
done >broker/passwords.new
mosquitto_passwd -U broker/passwords.new
mv broker/passwords.new broker/passwords
cp ca.crt broker/
echo "$dir/broker is for the broker. Give each user ca.crt and their files in $dir/users, and keep ca.key to yourself."
