#!/usr/bin/env bash
# Overloads examples/web_service.rs on a free loopback port. Prints the count of each status,
# resident memory over time, and the health route's latency when idle and under load.
#
#   [PROFILE=release|dev] [DURATION=30] [CONNECTIONS=256] benches/overload.sh
set -euo pipefail
export LC_ALL=C
cd "$(dirname "$0")/.."

profile=${PROFILE:-release}
duration=${DURATION:-30}
connections=${CONNECTIONS:-256}
idle_probes=200

fail() {
    echo "overload.sh: $1" >&2
    exit 1
}

for tool in wrk curl ps; do
    command -v "$tool" >/dev/null || fail "$tool is missing: install it with your package manager"
done
[[ $duration =~ ^[1-9][0-9]*$ && $connections =~ ^[1-9][0-9]*$ ]] ||
    fail "DURATION and CONNECTIONS must be whole numbers above 0"

program=$(cargo build --profile "$profile" --features actix-web,metrics --example web_service \
    --message-format=json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')

scratch=$(mktemp -d)
# shellcheck disable=SC2046 # One word for each process that this script started and that still runs.
trap 'kill $(jobs -pr) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

mkfifo "$scratch/banner"
PORT=0 "$program" >"$scratch/banner" &
server=$!
read -r banner <"$scratch/banner" || fail "the service did not start"
url=${banner#listening on }

cat >"$scratch/hash.lua" <<'LUA'
wrk.method = "POST"
wrk.body = "correct horse battery staple"

local threads = {}
statuses = {}

function setup(thread) table.insert(threads, thread) end
function response(status) statuses[status] = (statuses[status] or 0) + 1 end

function done(summary)
    -- There is one thread, so its counts are the totals.
    local lines, seconds, errors = {}, summary.duration / 1e6, summary.errors
    for status, count in pairs(threads[1]:get("statuses")) do
        table.insert(lines, string.format("= %-8d %10d %12.1f", status, count, count / seconds))
    end
    table.sort(lines)
    print(table.concat(lines, "\n"))
    print(string.format("= %-8s %10d", "no reply", errors.connect + errors.read + errors.write + errors.timeout))
end
LUA

# Prints the status and the seconds of one health request, on a new connection.
probe() {
    curl --silent --noproxy '*' --max-time 5 --output /dev/null --write-out '%{http_code} %{time_total}\n' \
        "$url/health" || true
}

# Prints a row of percentiles for the probes in the file of that name.
latency() {
    sort -k2 -g "$scratch/$1" | awk -v name="$1" '
        function at(share,  rank) { rank = int(NR * share); return ms[rank < NR * share ? rank + 1 : rank] }
        { ms[NR] = $2 * 1000; failed += ($1 != 200) }
        END { printf "%-8s %7d %7d %9.2f %9.2f %9.2f\n", name, NR, failed, at(0.5), at(0.99), ms[NR] }'
}

memory() {
    ps -o rss= -p "$server" | awk -v when="$1" '{ printf "%-8s %10.1f\n", when, $1 / 1024 }'
}

echo "profile $profile, $connections connections, $duration s, $(getconf _NPROCESSORS_ONLN) cores shared with wrk"
for ((n = 0; n < idle_probes; n++)); do probe; done >"$scratch/idle"

printf '\n%-8s %10s\n' when "RSS MiB"
memory idle
wrk --threads 1 --connections "$connections" --duration "${duration}s" --timeout 30s \
    --script "$scratch/hash.lua" "$url/hash" >"$scratch/wrk" &
load=$!
SECONDS=0
step=$(((duration + 9) / 10))
next=$step
while kill -0 "$load" 2>/dev/null; do
    probe >>"$scratch/loaded"
    if ((SECONDS >= next)); then
        memory "$SECONDS s"
        next=$((next + step))
    fi
    sleep 0.02
done
wait "$load" || fail "wrk failed: $(cat "$scratch/wrk")"
memory after

printf '\n%-8s %10s %12s\n' status count "a second"
sed -n 's/^= //p' "$scratch/wrk"

printf '\n%-8s %7s %7s %9s %9s %9s\n' /health probes failed "p50 ms" "p99 ms" "max ms"
latency idle
latency loaded

echo
kill -TERM "$server"
wait "$server" || fail "the service did not stop cleanly"
