#!/bin/bash
# Arrays on drives as a shelf has them: hung reads, predictions, sleep, gap zones and two paths.
hook=$(realpath "$(dirname "$0")/../../packaging/sleep-hook")
# shellcheck source=arrays-common.sh
source "$(dirname "$0")/arrays-common.sh"

# refused WORDS COMMAND...
refused() {
    if "${@:2}" >said 2>&1; then false; fi
    grep -q "$1" said || { cat said >&2 && false; }
}

client() { qemu-io -f raw -c "$1" -c flush 'nbd+unix:///?socket=/run/nbd.sock' >/dev/null; }

zoned_disks 64
drives=(/dev/sg{0..4})
shingle array create --name tank "${drives[@]}" >/dev/null
shingle array udev /dev/sda | grep -c -e '^ID_FS_TYPE=shingle_raid_member$' -e '^ID_FS_LABEL=tank$' | grep -x 2
shingle array locate --member 1 --uuid tank | grep '/dev/sdb, scsi_debug'
serve --socket /run/nbd.sock "${drives[@]}"
client 'write -P 1 0 24M'
stop_server

step "a read hangs"
serve --socket /run/nbd.sock --timeout 2 --spin-down 3 --uuid tank
inject 1 '0 -40 0x88'
client 'read -P 1 4M 8M'
# Only the reads that were under way at the first timeout have met the rule.
[[ $(<"$(errors_of 1)") == *-3[0-9]* ]]
inject 1 '- 0 0x88'
expect_state clean /dev/sg0

step "the drives sleep"
until grep -q '"asleep": true' status; do
    sleep 1
    expect_state clean /dev/sg0
done
for disk in 0 1 2 3 4; do inject $disk '2 -9 0x88 0 0 0x8 0 0 0'; done
shingle array scan | grep tank
sleep 6
for disk in 0 1 2 3 4; do
    [[ $(<"$(errors_of $disk)") == *-9* ]]
    inject $disk '- 2 0x88'
done

step "a drive predicts its failure"
inject 2 '2 -1 0x88 0 0 0x2 0x1 0x5d 0x10'
client 'read -P 1 0 24M'
for _ in {1..30}; do
    if shingle array status /dev/sg0 | grep 'Member 2 .* predicts its own failure'; then break; fi
    sleep 1
done
refused "predicts its own failure" shingle array status --check /dev/sg0
stop_server

step "the host suspends under a writer"
attach_nbd "${drives[@]}"
mkfs.ext4 -q /dev/nbd0
mount /dev/nbd0 /mnt
mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
mkdir /sys/fs/cgroup/writer
(
    echo 0 >/sys/fs/cgroup/writer/cgroup.procs
    exec fio --output=/dev/null --name=w --filename=/mnt/w --thread --size=4M --rw=randwrite --direct=1 --fsync=1 \
        --time_based --runtime=600
) &
writer=$!
until [[ -s /mnt/w ]]; do sleep 0.2; done
echo freezer >/sys/power/pm_test
echo 0 >/sys/module/suspend/parameters/pm_test_delay
echo 3000 >/sys/power/pm_freeze_timeout
for _ in 1 2; do
    sleep 1
    "$hook" pre
    echo freeze >/sys/power/state
    "$hook" post
done
kill $writer
wait $writer || true
umount /mnt
detach_nbd
stop_server

step "gap zones"
until rmmod scsi_debug 2>/dev/null; do sleep 0.2; done
modprobe scsi_debug zbc=managed dev_size_mb=128 zone_size_mb=4 zone_cap_mb=3 sector_size=4096 per_host_store=1 add_host=3
refused "gap zones" shingle array create /dev/sg{0..2}
until rmmod scsi_debug 2>/dev/null; do sleep 0.2; done

step "three drives with two paths each"
target=/sys/kernel/config/target
modprobe -a target_core_user tcm_loop ublk_drv
tcmu-runner >tcmu-runner.log 2>&1 &
sleep 3

# connect DRIVE PATH: prints the sg node.
connect() {
    local port=$target/loopback/naa.50014050000000$2$1/tpgt_1
    mkdir -p "$port/lun/lun_0"
    echo "naa.50014051000000$2$1" >"$port/nexus"
    ln -s "$target/core/user_0/zbc$1" "$port/lun/lun_0/disk"
    echo "/dev/$(ls "/sys/class/scsi_device/$(<"$port/address"):0/device/scsi_generic")"
}

first=() second=()
for drive in 0 1 2; do
    store=$target/core/user_0/zbc$drive
    mkdir -p $store
    echo -n "dev_size=$((64 << 20)),dev_config=zbc/model-HM/lba-512/zsize-1/conv-4/open-16@/run/zbc$drive.raw" >$store/control
    echo 1 >$store/enable
    echo a1b2c3d$drive >$store/wwn/vpd_unit_serial
    first+=("$(connect $drive 0)") second+=("$(connect $drive 1)")
done
refused "by two paths" shingle array create "${first[@]}" "${second[0]}"
shingle array create --name shelf "${first[@]}" >/dev/null
serve --ublk --uuid shelf
refused "in use" shingle array create --yes "${second[@]}"
expect_state clean "${second[@]}"
mkfs.ext4 -q /dev/shingle/shelf
mount /dev/shingle/shelf /mnt
write_files before 1

# sever NODE...: removes those paths while files are written.
sever() {
    cuts=$((cuts + 1))
    write_files "during$cuts" 2 &
    local node writer=$!
    sleep 0.5
    for node; do echo 1 >"/sys/class/scsi_generic/${node##*/}/device/delete"; done
    wait $writer
    check_files
    expect_state clean --uuid shelf
}

cuts=0
step "one path to every drive fails"
sever "${first[@]}"
step "it comes back, and the other fails"
for drive in 0 1 2; do connect $drive 2 >/dev/null; done
sever "${second[@]}"
umount /mnt
e2fsck -fn /dev/shingle/shelf
shingle array scrub --json --uuid shelf | grep '"errors_found": 0'
shingle array stop --uuid shelf
[[ ! -L /dev/shingle/shelf ]]
step "every file is intact"
