#!/bin/bash
# ext4 on `log` on the kernel's own host-managed disks, through nbd-client.
source "$(dirname "$0")/arrays-common.sh"

zoned_disks 24
shingle array create /dev/sg{0..4}
uuid=$(shingle array scan | cut -d' ' -f1)
attach_nbd --uuid "$uuid"
mkfs.ext4 -q -m 0 -b 4096 /dev/nbd0
mount /dev/nbd0 /mnt
write_files kept 2
# df rounds up.
room=$((($(df --output=avail -BM /mnt | tr -dc 0-9) - 1) / 4))

for round in 1 2 3; do
    step "fill $round: $room files"
    write_files fill "$room"
    check_files
    delete_files fill
    # The first rounds leave all cleaning to overwrites.
    if ((round == 3)); then sync -f /mnt && fstrim /mnt; fi
done

step "kill -9 in the middle of writing"
write_files synced 2
(while cp pool /mnt/unsynced && sync /mnt/unsynced; do :; done) 2>/dev/null &
writer=$!
sleep 2
kill_server
nbd-client -d /dev/nbd0 >/dev/null # or the kernel waits for the server to come back
wait "$writer"
umount /mnt
detach_nbd
expect_state dirty /dev/sg{0..4}
attach_nbd /dev/sg{4,2,0,3,1}
mount /dev/nbd0 /mnt
check_files

step "a disk is removed while the file system is mounted"
echo 1 >/sys/class/scsi_generic/sg2/device/delete
write_files degraded 3
check_files
expect_state degraded /dev/sd[a-e]

step "a new disk takes its place"
echo 1 >/sys/bus/pseudo/drivers/scsi_debug/add_host
new=$(ls -t /dev/sg* | head -1)
shingle array rebuild --onto "$new" /dev/sg0
shingle array scrub /dev/sg0
umount /mnt
detach_nbd
stop_server
expect_state clean --uuid "$uuid"

step "another disk is left out"
attach_nbd --read-only "$new" /dev/sg{1,3,4}
e2fsck -fn /dev/nbd0
mount -o ro /dev/nbd0 /mnt
check_files
step "every file is intact"
