#!/bin/sh
# Gets the programs that the tests need. The tests of one that cannot be had are skipped, and in CI they fail.
set -u
cd "$(dirname "$0")/.."
PATH=$PATH:/usr/sbin:/sbin

missing=
for need in dnsperf:dnsperf ip:iproute2 systemd-analyze:systemd; do
    command -v "${need%:*}" >/dev/null || missing="$missing ${need#*:}"
done
[ -z "$missing" ] || tools/apt-install.sh $missing

# Debian's etcd is unpacked and not installed, which needs no root and starts no service.
unpack_etcd() {
    (mkdir -p .venv/debian && cd .venv/debian && apt-get download -qq etcd-server && dpkg -x etcd-server_*.deb .) 2>/dev/null
}
[ -x .venv/debian/usr/bin/etcd ] || unpack_etcd || { [ "$(id -u)" = 0 ] && apt-get update -qq && unpack_etcd; } ||
    echo "Missing: Debian's etcd-server. To let this fetch it: sudo apt-get update" >&2
exit 0
