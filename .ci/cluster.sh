# shellcheck shell=bash
# For checks that start a cluster.

# Prints a port that is free along with those that `skerry dev` derives from it. It is below the
# range that the kernel gives to outgoing connections.
free_port() {
    local port offset
    while port=$((10000 + RANDOM % 9000)); do
        for offset in {,5,10,20}{0,1,2}; do
            if grep -qs ":$(printf %04X $((port + offset))) " /proc/net/tcp{,6}; then continue 2; fi
        done
        echo "$port"
        return
    done
}

# Runs a command quietly until it succeeds, for up to a minute.
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || return 1
        sleep 0.2
    done
}
