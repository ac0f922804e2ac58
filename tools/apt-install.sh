#!/bin/sh
# Installs Debian packages. Without root, prints the command that would, and fails.
set -eu
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "Missing: $*. To install on Debian: sudo apt-get install --no-install-recommends $*" >&2
    exit 1
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
