#!/bin/sh
# Gets the programs that the tests need. The tests of one that cannot be had are skipped, and in CI they fail.
set -u
cd "$(dirname "$0")/.."
unpacked=$PWD/.venv/debian
PATH=$PATH:/usr/sbin:/sbin:$unpacked/usr/bin:$unpacked/usr/sbin

# The packages of those PROGRAM:PACKAGE pairs whose program is missing.
lacking() {
    for need; do
        command -v "${need%:*}" >/dev/null || echo "${need#*:}"
    done | sort -u
}

# Servers are unpacked and not installed, which needs no root and leaves no service to start at the next boot.
unpack() {
    (mkdir -p "$unpacked" && cd "$unpacked" && apt-get download -qq "$1" && dpkg -x "$1"_*.deb .) 2>/dev/null
}

linked="dnsdist:dnsdist knotd:knot named:bind9 nginx:nginx nsd:nsd unbound:unbound"  # these need libraries
servers=$(lacking $linked promtool:prometheus)
[ -x "$unpacked/usr/bin/etcd" ] || servers="$servers etcd-server"
# With old lists, a server would not fit the libraries that are installed for it below.
[ -z "$servers" ] || [ "$(id -u)" != 0 ] || apt-get update -qq
for server in $servers; do
    unpack "$server" || echo "Missing: Debian's $server. To let this fetch it: sudo apt-get update" >&2
done

missing=$(lacking chromedriver:chromium-driver chromium:chromium clang:clang curl:curl dnsmasq:dnsmasq-base dnsperf:dnsperf \
    dnstap:golang-github-dnstap-golang-dnstap-cli dnstap-read:bind9-dnsutils certutil:libnss3-tools delv:bind9-dnsutils dig:bind9-dnsutils h2load:nghttp2-client kdig:knot-dnsutils \
    ethtool:ethtool git:git ip:iproute2 ipset:ipset mount:mount named-checkzone:bind9-utils nft:nftables openssl:openssl \
    man:man-db setpriv:util-linux systemd-analyze:systemd systemd-nspawn:systemd-container dbus-daemon:dbus \
    systemd-socket-activate:systemd taskset:util-linux unshare:util-linux)
[ -e /etc/protocols ] || missing="$missing netbase"
[ -e /usr/include/openssl/ssl.h ] || missing="$missing libssl-dev"
for need in $linked; do
    program=$unpacked/usr/sbin/${need%:*}
    [ -x "$program" ] || program=$unpacked/usr/bin/${need%:*}
    if [ -x "$program" ] && ldd "$program" | grep -q 'not found'; then
        missing="$missing $(dpkg -f "$unpacked/${need#*:}"_*.deb Depends | tr , '\n' | awk '$1 ~ /^lib/ { print $1 }')"
    fi
done
[ -z "$missing" ] || tools/apt-install.sh $missing

# The walkthroughs install these in containers that have no network.
if [ "$(id -u)" = 0 ] && [ ! -d "$unpacked/archives" ]; then
    mkdir -p "$unpacked/archives/partial"
    apt-get install -qq -y --download-only --no-install-recommends -o Dir::Cache::archives="$unpacked/archives" \
        dnsmasq etcd-server nsd systemd-resolved >/dev/null || rm -r "$unpacked/archives"
fi
exit 0
