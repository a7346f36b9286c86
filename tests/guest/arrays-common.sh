# Sourced by the array stories. They run in the guest, with the binary in $SHINGLE.
set -euo pipefail
trap 'echo "failed at ${BASH_SOURCE[0]}:$LINENO: $BASH_COMMAND" >&2; dmesg | tail -20 >&2' ERR
set -o errtrace

cp "$SHINGLE" /run/shingle-binary
shingle() { /run/shingle-binary "$@"; }
cd /dev/shm
head -c 5M /dev/urandom >pool

step() { echo "[${SECONDS}s] $*"; }

# Makes the disks take $1 milliseconds for each command. That is refused while one is running.
latency() {
    local tries=0
    until echo $(($1 * 1000000)) 2>/dev/null >/sys/bus/pseudo/drivers/scsi_debug/ndelay; do
        ((++tries < 100))
        sleep 0.1
    done
}

# Five host-managed disks of $1 MiB, as /dev/sg0 to /dev/sg4, about as slow as a seek.
zoned_disks() {
    modprobe scsi_debug zbc=managed dev_size_mb="$1" zone_size_mb=1 zone_nr_conv=4 zone_max_open=8 \
        sector_size=512 physblk_exp=3 per_host_store=1 add_host=5 delay=0
    latency 8
}

# The file of scsi_debug's error rules for /dev/sg$1.
errors_of() {
    local device=(/sys/class/scsi_generic/"sg$1"/device/scsi_device/*)
    echo "/sys/kernel/debug/scsi_debug/${device[0]##*/}/error"
}

# inject DISK RULE
inject() { echo "$2" >"$(errors_of "$1")"; }

# serve OPTION...: starts a server, sets $server, and returns once it has said where it serves.
serve() {
    rm -f served
    /run/shingle-binary serve "$@" >served &
    server=$!
    until [[ -s served ]]; do
        kill -0 "$server"
        sleep 0.2
    done
}

stop_server() {
    kill -TERM "$server"
    wait "$server"
}

kill_server() {
    kill -KILL "$server"
    wait "$server" 2>/dev/null || true
}

attach_nbd() {
    modprobe nbd
    serve --socket /run/nbd.sock "$@"
    nbd-client -unix /run/nbd.sock /dev/nbd0 >/dev/null
}

detach_nbd() {
    nbd-client -d /dev/nbd0 >/dev/null 2>&1 || true
    while [[ -e /sys/block/nbd0/pid ]]; do sleep 0.1; done
}

# expect_state STATE DEV...
expect_state() {
    shingle array status --json "${@:2}" >status
    grep -q "^  \"state\": \"$1\"" status || { cat status >&2 && false; }
}

# write_files SET COUNT: files of 4 MiB, each from another place in the pool, with hashes of
# what was sent kept off the volume.
write_files() {
    local index hash
    for ((index = 0; index < $2; index++)); do
        hash=$(dd if=pool iflag=skip_bytes skip=$((RANDOM * 31)) bs=4M count=1 status=none |
            tee "/mnt/$1.$index" | md5sum)
        echo "${hash%% *}  /mnt/$1.$index" >>"$1.md5"
    done
    sync -f /mnt
}

delete_files() { rm "/mnt/$1".* "$1.md5"; }

check_files() {
    echo 1 >/proc/sys/vm/drop_caches
    cat ./*.md5 | md5sum --check --quiet --strict
}
