#!/bin/bash
# Healthy disks that take milliseconds to answer stay members, whatever befalls the server's
# threads while they wait.
# shellcheck source=arrays-common.sh
source "$(dirname "$0")/arrays-common.sh"

zoned_disks 128
modprobe ublk_drv
uri='nbd+unix:///?socket=/run/nbd.sock'
load() { fio --name=load --ioengine=nbd --uri="$uri" --output=fio.log "$@"; }

# start OPTION...: serves a new array on $drives.
start() {
    shingle array create --yes "${drives[@]}" >/dev/null
    serve --socket /run/nbd.sock "$@" "${drives[@]}"
}

# finish ERRORS: every member is active, and together they have counted so many errors. A write
# that the kernel sent twice would be counted, even where the member recovered from it.
finish() {
    stop_server
    expect_state clean "${drives[@]}"
    [[ $(awk '/"errors":/ { sum += $2 } END { print sum }' status) == "$1" ]] || { cat status >&2 && false; }
}

# The commands that the disks have been given.
commands() {
    local file sum=0
    for file in /sys/class/scsi_device/*/device/iorequest_cnt; do sum=$((sum + $(<"$file"))); done
    echo "$sum"
}

drives=(/dev/sg{0..4})
step "one error of each sort"
start
inject 1 "2 -1 0x8a 0 0 0x2 0xb 0x47 0x0"
inject 2 "2 -1 0x8a 0xe 0 0 0 0 0"
inject 3 "2 -1 0x8a 0 0 0x2 0x2 0x4 0x11"
qemu-io -f raw -c 'write -P 7 0 16M' -c flush -c 'read -P 7 0 16M' "$uri" >/dev/null </dev/null
finish 2

for nodes in "/dev/sg?" "/dev/sd?"; do
    step "stopped and continued, on $nodes"
    mapfile -t drives < <(compgen -G "$nodes")
    start
    latency 30
    load --rw=write --bs=1M --iodepth=8 --size=16M --verify=crc32c &
    writer=$!
    while kill -0 "$writer" 2>/dev/null; do
        kill -STOP "$server"
        sleep 0.05
        kill -CONT "$server"
        sleep 0.1
    done
    wait "$writer"
    latency 8
    finish 0
done

step "a stopped reader sends no command twice"
latency 200
before=$(commands)
shingle read /dev/sg0 --lba 0 --blocks 8 >/dev/null
calm=$(($(commands) - before))
/run/shingle-binary read /dev/sg0 --lba 0 --blocks 8 >/dev/null &
reader=$!
while kill -STOP "$reader" 2>/dev/null; do
    kill -CONT "$reader" 2>/dev/null || true
    sleep 0.05
done
wait "$reader"
(($(commands) - before == 2 * calm))
latency 8

drives=(/dev/sg{0..4})
step "a synchronous ublk write beside readers"
start --ublk
latency 30
fio --output=fio.log --filename="$(head -1 served)" --direct=1 --thread --time_based --runtime=3 \
    --name=synced --rw=write --bs=64k --size=16M --sync=dsync \
    --name=readers --rw=randread --bs=4k --offset=100M --size=20M --numjobs=4 --thinktime=15ms
latency 8
finish 0

step "32 reads of one drive"
for file in /sys/class/scsi_device/*/device/queue_depth; do echo 1 >"$file"; done
[[ $(shingle probe /dev/sg0) == *"depth 1"*"one command at a time"* ]]
start
load --rw=write --bs=1M --size=16M --end_fsync=1
latency 12
load --rw=randread --norandommap --bs=4k --size=256k --iodepth=32 --time_based --runtime=4
finish 0
step "every file is intact"
