#!/bin/bash
# NILFS2, the log-structured file system that LS-RAID was designed under, on `ls-raid5`.
source "$(dirname "$0")/arrays-common.sh"

drives=(d{0..4})
for drive in "${drives[@]}"; do shingle emu create "$drive" --profile cmr --size 64M --paced >/dev/null; done
shingle array create --scheme ls-raid5 --group-size 2 "${drives[@]}"
attach_nbd "${drives[@]}"
mkfs.nilfs2 -q /dev/nbd0
modprobe nilfs2
mount -i -t nilfs2 /dev/nbd0 /mnt
write_files first 4
umount /mnt

step "kill -9"
kill_server
detach_nbd
attach_nbd "${drives[@]}"
mount -i -t nilfs2 /dev/nbd0 /mnt
write_files second 2
check_files
umount /mnt
detach_nbd
stop_server
shingle array scrub "${drives[@]}"

step "a disk is left out"
attach_nbd "${drives[@]:1}"
mount -i -t nilfs2 /dev/nbd0 /mnt
check_files
step "every file is intact"
