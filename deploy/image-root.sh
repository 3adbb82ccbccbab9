#!/usr/bin/env bash
# Lays out the container image's files: the binary, the libraries that it links, and the CA certificates.
# Usage: image-root.sh BINARY FOLDER
set -euo pipefail
binary=$1 root=$2
umask 022

install -D "$binary" "$root/usr/local/bin/valetgate"
ldd "$binary" | grep --only-matching '/[^ ]*' | while read -r library; do
  install -D "$library" "$root$library"
done
install -D --mode 644 {,"$root"}/etc/ssl/certs/ca-certificates.crt
install -d "$root/etc/valetgate" "$root/var/lib/valetgate"
install -d --mode 1777 "$root/tmp"
echo 'valetgate:x:65532:65532::/var/lib/valetgate:/sbin/nologin' >"$root/etc/passwd"
echo 'valetgate:x:65532:' >"$root/etc/group"
echo 'hosts: files dns' >"$root/etc/nsswitch.conf"
