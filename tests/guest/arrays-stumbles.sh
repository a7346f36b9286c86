#!/bin/bash
# ext4 on `serve --ublk --uuid`, while slow disks fail commands in every way that is retried.
# shellcheck source=arrays-common.sh
source "$(dirname "$0")/arrays-common.sh"

# A rule of scsi_debug is its type and then, after the count and the opcode, the host status, the
# driver status, the SCSI status and the sense.
rules=(0) # no answer
for host in 0x2 0x5 0x6 0x7 0x8 0xb 0xc 0xd 0xe; do rules+=("2 $host 0 0 0 0 0"); done
for status in 0x8 0x28 0x40; do rules+=("2 0 0 $status 0 0 0"); done
senses=("0xb 0x0 0x0" "0xb 0x47 0x0" "0xb 0x4b 0x3" "0xb 0x2e 0x2" "0x5 0x21 0x4" "0x3 0xc 0x0"
    "0x6 0x29 0x0" "0x6 0x29 0x7" "0x6 0x2a 0x1" "0x2 0x4 0x"{1,2,7,9,a,11,1a})
for sense in "${senses[@]}"; do rules+=("2 0 0 0x2 $sense"); done

# stumble DISK: every fifth rule, each for the next read, write, flush and zone report.
stumble() {
    local index type rest opcode
    for ((index = $1; index < ${#rules[@]}; index += 5)); do
        read -r type rest <<<"${rules[index]}"
        for opcode in 0x88 0x8a 0x91 0x95; do
            # A flush that fails at the medium has lost data, which no retry brings back.
            [[ $opcode == 0x91 && $rest == *"0x3 0xc 0x0" ]] || inject "$1" "$type -1 $opcode $rest"
        done
        while [[ $(<"$(errors_of "$1")") == *-1* ]]; do sleep 0.3; done
    done
}

zoned_disks 64
modprobe ublk_drv
shingle array create /dev/sg{0..4} >/dev/null
uuid=$(shingle array scan | cut -d' ' -f1)
serve --ublk --uuid "$uuid" --timeout 2
node=$(head -1 served)
mkfs.ext4 -q "$node"
mount "$node" /mnt
write_files kept 2

stumblers=()
for disk in 0 1 2 3 4; do
    stumble "$disk" &
    stumblers+=($!)
done
for ((round = 1; round == 1 || $(jobs -pr | wc -l) > 1; round++)); do
    step "round $round"
    ((round < 40))
    fio --output=fio.log --directory=/mnt --name=mixed --thread --numjobs=3 --direct=1 --size=2M --rw=randrw \
        --bsrange=4k-256k --fsync=3 --verify=crc32c --randseed="$round" --verify_state_save=0
    if ((round > 1)); then delete_files passing; fi
    write_files passing 1
    check_files
done
for stumbler in "${stumblers[@]}"; do wait "$stumbler"; done

umount /mnt
e2fsck -fn "$node"
shingle array scrub --json --uuid "$uuid" | grep -q '"errors_found": 0'
stop_server
expect_state clean --uuid "$uuid"
(($(grep -c '"state": "active"' status) == 5 && $(grep -c '"errors": [1-9]' status) == 5))

step "a disk is left out"
serve --ublk --read-only /dev/sg{1..4}
mount -o ro "$(head -1 served)" /mnt
check_files
step "every file is intact"
