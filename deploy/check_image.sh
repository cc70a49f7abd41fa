#!/usr/bin/env bash
# Build the Dockerfile and run the service from it, without a Docker engine or an image registry.
# Needs root, buildah and debootstrap. Usage: deploy/check_image.sh [ROOTFS]
# ROOTFS is a Debian tree with python3-venv to use as the base; without it, debootstrap makes one.
set -euo pipefail

work=$(mktemp -d)
chmod 755 "$work"
trap 'rm -rf --one-file-system "$work"' EXIT
buildah() { command buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs "$@"; }
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker  # the OCI format has no HEALTHCHECK

rootfs=${1:-$work/rootfs}
if [ $# -eq 0 ]; then
    debootstrap --variant=minbase --include=python3-venv,ca-certificates bookworm "$rootfs" > /dev/null
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$rootfs" /
buildah commit --quiet --rm "$base" localhost/base

buildah build --pull-never --build-arg BASE_IMAGE=localhost/base --tag localhost/blindbeam "$(dirname "$0")/.."
container=$(buildah from --pull-never localhost/blindbeam)
health=$(buildah inspect --type image --format '{{index .Docker.Config.Healthcheck.Test 3}}' localhost/blindbeam)

# Runs inside, as the image's user: serve, pass the image's health check, answer the simulator, stop cleanly.
# shellcheck disable=SC2016
trial='
    set -eu
    test "$(id -u)" -ne 0
    BLINDBEAM_PORT=$(python -c "import socket; print(socket.create_server((\"127.0.0.1\", 0)).getsockname()[1])")
    export BLINDBEAM_PORT BLINDBEAM_HOST=127.0.0.1
    blindbeam serve > serve.log 2>&1 &
    service=$!
    trap "kill $service 2> /dev/null; cat serve.log" EXIT
    tries=0
    until python -c "$1" 2> /dev/null; do
        kill -0 $service
        test $((tries += 1)) -lt 900
        sleep 1
    done
    blindbeam-sim run --url "http://127.0.0.1:$BLINDBEAM_PORT"
    kill $service
    wait $service
    trap - EXIT
    cat serve.log
    test "$(grep -c "compiling the kernels" serve.log)" -eq "$2"
'
echo "== On this processor the kernels are ready"
buildah run "$container" -- sh -c "$trial" sh "$health" 0
echo "== On another processor the first start compiles them"
buildah run --env NUMBA_CPU_NAME=generic "$container" -- sh -c "$trial" sh "$health" 1
echo "The image works."
