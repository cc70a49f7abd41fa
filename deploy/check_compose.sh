#!/usr/bin/env bash
# Run docker-compose.yml on a Docker engine of its own, and check the testbed through its faults.
#
#     deploy/check_compose.sh [DIRECTORY]
#
# It needs root on Debian, the packages docker.io, debootstrap, iproute2, python3-venv and curl, and Compose 2:
# COMPOSE names its command, if that is not `docker compose`. The engine lives in namespaces that have no
# way out, so the machine's network and its own engine are left alone. Nothing is pulled: Debian's Python,
# Redis, nginx and Prometheus stand in for the pinned images.
#
# DIRECTORY keeps the stand-ins and the built layers for the next run. Empty it when a dependency changes.
set -euo pipefail

read -ra compose_command <<< "${COMPOSE:-docker compose}"
compose() { "${compose_command[@]}" --env-file /dev/null "$@"; }
step() { printf '\n== %s\n' "$*"; }
api() { curl --silent --show-error --fail --noproxy '*' --max-time 30 "${@:2}" "http://127.0.0.1:8000$1"; }
status_of() { api "$@" --no-fail --output /dev/null --write-out '%{http_code}'; }

# Repeat a command until it succeeds, for at most five minutes.
await() {
    local deadline=$((SECONDS + 300))
    until "$@" > /dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2; return 1; }
        sleep 0.5
    done
}

# One tree of this machine's Debian release, with the servers, and with wheels for pip to build from.
make_tree() {
    local tree=$work/tree
    rm -rf --one-file-system "$tree"
    # shellcheck disable=SC1091
    unshare --mount debootstrap --variant=minbase --include=python3-venv,redis-server,nginx,wget,prometheus \
        "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$tree" > "$work/debootstrap.log"
    /usr/bin/python3 -m venv --clear "$work/venv"
    "$work/venv/bin/pip" download --quiet --constraint constraints.txt --dest "$tree/wheels" . setuptools
    chroot "$tree" useradd --system nginx
    chroot "$tree" install -d -o nobody /prometheus
    tar -C "$tree" -cf "$work/tree.part" .
    mv "$work/tree.part" "$work/tree.tar"
    rm -rf --one-file-system "$tree" "$work/venv"
}

start_engine() {
    mount -t tmpfs tmpfs /run
    mount -t tmpfs tmpfs /etc/docker
    ip link set lo up
    export DOCKER_HOST=unix:///run/docker.sock
    # A relative parent keeps the containers within the limits of whoever runs this.
    dockerd --data-root "$work/engine" --cgroup-parent blindbeam-check > "$work/engine.log" 2>&1 &
    engine=$!
    await docker info || { cat "$work/engine.log"; return 1; }
}

stop_engine() {
    (($? == 0)) || compose --profile '*' logs --tail 20 || true
    compose --profile '*' down --volumes --timeout 1 || true
    kill "$engine"
    wait "$engine"
}

# stand_in NAME INSTRUCTION: give the tree the name of a pinned image.
stand_in() {
    local image
    image=$(grep -ohE "\b$1:v?[0-9]+\.[^ ]+" Dockerfile docker-compose.yml)
    docker image inspect "$image" > /dev/null 2>&1 || docker import --change "$2" "$work/tree.tar" "$image"
}

# Succeeds if a replica has answered a call for a slot.
# Ten slots or more: the simulator first tries its scheme on one slot of another cell.
has_planned() {
    compose exec -T nginx wget -q -O - "http://$1:8000/metrics" | grep 'requests_total.*"/slot".*"200"} [0-9][0-9]'
}

find_planner() {
    for planner in replica1 replica2; do
        has_planned $planner && return
    done
}

is_healthy() { [[ $(docker inspect --format '{{.State.Health.Status}}' "$1") == healthy ]]; }

both_are_scraped() {
    curl --silent --noproxy '*' 'http://127.0.0.1:9090/api/v1/query?query=sum(up)' | grep '"2"]'
}

check() {
    unset "${!BLINDBEAM_@}" "${!COMPOSE_@}" TESTBED_PORT
    start_engine
    trap stop_engine EXIT
    docker version --format 'Docker Engine {{.Server.Version}}'
    compose version
    stand_in python 'ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels'
    stand_in redis 'WORKDIR /data'
    stand_in nginx 'WORKDIR /'
    stand_in prom/prometheus 'USER nobody'

    step "up builds one image, and the simulator runs"
    docker image rm --force --no-prune blindbeam-testbed 2> /dev/null
    compose up --detach
    simulator=$(compose ps --all --quiet simulator)
    test "$(timeout 600 docker wait "$simulator")" = 0
    docker logs "$simulator"
    compose ps --all --quiet replica1 replica2 simulator | xargs docker inspect --format '{{.Image}}' |
        uniq --count | grep -w 3
    test "$(compose logs replica1 replica2 | grep -c 'compiling the kernels')" = 0

    step "A replica is killed under a slot loop"
    compose run --rm -T simulator blindbeam-sim slot --users 8 --slots 5000 &
    loop=$!
    await find_planner
    survivor=replica$((3 - ${planner#replica}))
    test -z "$(has_planned $survivor)"
    compose kill "$planner"
    wait $loop
    has_planned $survivor
    compose up --detach --wait nginx "$planner"

    step "The load test runs"
    compose run --rm -T load --slot-ms 20 --duration 5 --timeout-s 30

    step "Without a key, another site's page is refused"
    test "$(status_of /cells)" = 200
    test "$(status_of /cells --header 'Origin: http://127.0.0.1:8000')" = 200
    test "$(status_of /cells --header 'Origin: https://example.org')" = 403
    test "$(status_of /cells --header 'Host: example.org')" = 403

    step "A cell and its user survive down and up, now with a key and Prometheus"
    api /cells/kept --request PUT --data '{"antennas": 8}' > /dev/null
    compose exec -T replica1 python -c 'import sys, numpy; numpy.save(sys.stdout.buffer, numpy.ones((32, 8), complex))' |
        api '/sounding?cell_id=kept&user_id=ue1' --data-binary @- > /dev/null
    before=$(api '/precoder?cell_id=kept&rb=3')
    compose down
    export BLINDBEAM_API_KEY=a-key-for-this-check
    compose up --detach --wait nginx prometheus
    test "$(status_of /cells)" = 401
    test "$(api '/precoder?cell_id=kept&rb=3' --oauth2-bearer $BLINDBEAM_API_KEY)" = "$before"
    await both_are_scraped

    step "The image serves under another user id without compiling, also with its files read-only"
    for read_only in false true; do
        other=$(docker run --detach --user 54321:54321 --read-only=$read_only --env BLINDBEAM_API_KEY blindbeam-testbed)
        await is_healthy "$other"
        docker run --rm --user 54321:54321 --network "container:$other" --env BLINDBEAM_API_KEY blindbeam-testbed \
            blindbeam-sim slot --users 4 --slots 100 --url http://127.0.0.1:8000
        docker stop "$other" > /dev/null
        test "$(docker wait "$other")" = 0
        test "$(docker logs "$other" 2>&1 | grep -c 'compiling the kernels')" = 0
        docker rm "$other" > /dev/null
    done

    step "The image alone does not serve without a key"
    (timeout 60 docker run --rm blindbeam-testbed 2>&1 || true) | grep BLINDBEAM_ALLOW_ANONYMOUS

    step "The testbed works."
}

trap '((BASH_SUBSHELL)) || echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
set -o errtrace
if (($$ == 1)) && [[ ${1:-} == --inside ]]; then  # Process 1 of the namespaces, so all else ends with it.
    work=$2
    check
    exit
fi

work=$(realpath "${1:-$(mktemp -d)}")
(($#)) || trap 'rm -rf --one-file-system "$work"' EXIT
mkdir -p "$work"
cd "$(dirname "$0")/.."
compose version > /dev/null
[[ -e $work/tree.tar ]] || make_tree
unshare --net --mount --pid --mount-proc --kill-child deploy/check_compose.sh --inside "$work"
