#!/bin/sh
# Installs or upgrades Gridkeel from this clone as a systemd service. It keeps an existing site file, and starts nothing.
# With --prefix DIR all goes below DIR, and neither the machine's users nor systemd are touched.
set -eu
umask 022

fail() { echo "error: $1" >&2; exit 2; }
clone=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
prefix=
if [ $# -eq 2 ] && [ "$1" = --prefix ] && [ -n "$2" ]; then
  prefix=$(realpath -m -- "$2")
  case $prefix in / | *[!A-Za-z0-9/._-]*) fail "--prefix: give a folder other than /, without spaces or special signs" ;; esac
elif [ $# -ne 0 ]; then
  fail "usage: $0 [--prefix DIR]"
elif [ "$(id -u)" -ne 0 ]; then
  fail "this needs root; use sudo, or try it out with --prefix DIR"
elif [ ! -d /run/systemd/system ]; then
  fail "systemd is not running here; use --prefix DIR, or deploy/Containerfile"
fi
"$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
  fail "$python is not Python 3.11 or later with venv; install python3-venv, or set PYTHON"

opt=$prefix/opt/gridkeel etc=$prefix/etc/gridkeel
"$python" -m venv "$opt"
"$opt/bin/pip" install --quiet --disable-pip-version-check --constraint "$clone/constraints.txt" "$clone"

[ -e "$etc/site.toml" ] || "$opt/bin/gridkeel" init "$etc" >/dev/null
install -d -m 700 "$etc/secrets"
mkdir -p "$prefix/etc/systemd/system" "$prefix/etc/sysusers.d"
echo 'u gridkeel - "Gridkeel" /var/lib/gridkeel' >"$prefix/etc/sysusers.d/gridkeel.conf"
sed -E "/^#/!s#/(opt|etc)/gridkeel#$prefix&#g" "$clone/deploy/gridkeel.service" >"$prefix/etc/systemd/system/gridkeel.service"

if [ -n "$prefix" ]; then
  echo "Installed below $prefix."
  exit
fi
systemd-sysusers /etc/sysusers.d/gridkeel.conf
chgrp gridkeel "$etc" "$etc/site.toml"
chmod 750 "$etc"
chmod g+r "$etc/site.toml"
systemctl daemon-reload
echo "Installed. Edit $etc/site.toml, check it with '$opt/bin/gridkeel check $etc/site.toml', and then run:"
echo "  systemctl enable gridkeel && systemctl restart gridkeel"
