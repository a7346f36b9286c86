#!/bin/bash
# `array lost` on XFS, btrfs, and ext4 on LVM on LUKS, in partitions at the far end of 108 TB.
lose=$(realpath "$(dirname "$0")/lose.py")
# shellcheck source=arrays-common.sh
source "$(dirname "$0")/arrays-common.sh"

readonly mebibyte=$((1 << 20))
readonly xfs_start=$((100000000 * mebibyte))
readonly btrfs_start=$((xfs_start + 320 * mebibyte))
readonly luks_start=$((btrfs_start + 256 * mebibyte))
lvm=(--config 'devices { filter = ["a|/dev/mapper/vault|", "r|.*|"] }')
drives=(d{0..6})

modprobe -a ublk_drv dm-crypt xts xfs btrfs ext4
for drive in "${drives[@]}"; do shingle emu create "$drive" --profile hm-smr --size 20TB >/dev/null; done
shingle array create --parity 1 "${drives[@]}" >/dev/null
mkdir xfs btrfs 'ext 4'
echo secret >key

start() {
    serve --ublk "${drives[@]}"
    node=$(head -1 served)
    addpart "$node" 1 $((xfs_start / 512)) $((320 * 2048))
    addpart "$node" 2 $((btrfs_start / 512)) $((256 * 2048))
    addpart "$node" 3 $((luks_start / 512)) $((200 * 2048))
}

unlock() {
    cryptsetup open --key-file key "${node}p3" vault
    vgchange "${lvm[@]}" -qq --activate y
}

mount_all() {
    mount "${node}p1" xfs
    mount -o compress=zstd,nodiscard,subvol=files "${node}p2" btrfs
    mount /dev/mapper/group-files 'ext 4'
}

finish() {
    dmsetup remove --retry group-files vault
    stop_server
}

# place FILE: where its block 9 lies, as its file system counts.
place() {
    filefrag -e -b4096 "$1" | tr -s '.: ' ' ' | awk '$1 ~ /^[0-9]+$/ && $2 <= 9 && $3 >= 9 { printf "%.0f", ($4 + 9 - $2) * 4096 }'
}
in_btrfs() { echo $((btrfs_start + $(btrfs-map-logical -l "$1" "${node}p2" | awk '{ print $6; exit }'))); }
# LUKS takes 2 MiB, and LVM 1 MiB. The volume's first 8 MiB lie behind its other 160.
in_ext4() { echo $((luks_start + 3 * mebibyte + ($1 + 160 * mebibyte) % (168 * mebibyte))); }

step "making the file systems"
start
mkfs.xfs -q "${node}p1"
mkfs.btrfs -q "${node}p2" >/dev/null
mount -o compress=zstd "${node}p2" /mnt
for name in files idle; do btrfs -q subvolume create "/mnt/$name"; done
cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 --offset 4096 "${node}p3" key
unlock
vgcreate "${lvm[@]}" -qq group /dev/mapper/vault
lvcreate "${lvm[@]}" -qq --zero n --extents 2 --name files group /dev/mapper/vault:40-41
lvextend "${lvm[@]}" -qq --extents +40 group/files /dev/mapper/vault:0-39
mkfs.ext4 -q -b 4096 -E nodiscard,lazy_journal_init /dev/mapper/group-files
mount_all
for folder in xfs btrfs 'ext 4'; do
    mkdir "$folder/sub"
    for name in kept sub/victim; do head -c 256K pool >"$folder/$name"; done
done
{ yes || true; } | head -c 128K >btrfs/text
btrfs -q subvolume snapshot -r btrfs /mnt/snapshot
for folder in xfs btrfs 'ext 4'; do head -c 256K pool >"$folder/deleted"; done
sync
dd if=pool of="$node" bs=4096 count=1 seek=$(((xfs_start - mebibyte) / 4096)) oflag=direct status=none

offsets=($((xfs_start - mebibyte)))
for name in sub/victim deleted; do
    offsets+=($((xfs_start + $(place "xfs/$name"))) "$(in_ext4 "$(place "ext 4/$name")")")
    logical+=("$(place "btrfs/$name")")
done
logical+=($(($(place btrfs/text) - 9 * 4096)))
umount xfs btrfs 'ext 4' /mnt
# One copy of the tree of the subvolume that nothing reads.
logical+=("$(btrfs inspect-internal dump-tree -t 257 "${node}p2" | awk '$1 == "leaf" && !seen++ { print $2 }')")
for address in "${logical[@]}"; do offsets+=("$(in_btrfs "$address")"); done
# A spare superblock of XFS, and spare group descriptors of ext4.
offsets+=($((xfs_start + 80 * mebibyte)) "$(in_ext4 $((32769 * 4096)))")
finish

step "losing ${#offsets[@]} blocks"
"$lose" /run/shingle-binary "${offsets[*]}" "${drives[@]}"
if shingle array scrub "${drives[@]}" &>/dev/null; then false; fi
start
unlock
mount_all
rm {xfs,btrfs,'ext 4'}/deleted
# XFS frees a file's blocks a moment later.
xfs_freeze -f xfs
xfs_freeze -u xfs

step "finding them"
shingle array lost d0 | tee text
head -1 text | grep -q 'Do not unmount'
shingle array lost --json d0 | sed 's/\]\?[,}]$//; s/\]$//' | LC_ALL=C sort >found
diff - found <<'END'
  {"bytes":131072,"path":"(top level)/snapshot/text"}
  {"bytes":131072,"path":"/dev/shm/btrfs/text"}
  {"bytes":4096,"path":"(top level)/snapshot/sub/victim"}
  {"bytes":4096,"path":"/dev/shm/btrfs/sub/victim"}
  {"bytes":4096,"path":"/dev/shm/ext 4/sub/victim"}
  {"bytes":4096,"path":"/dev/shm/xfs/sub/victim"}
{"metadata_bytes":12288,"free_bytes":12288,"unknown_bytes":4096,"files":[
END
shingle array lost --json --mount xfs/sub --offset "$xfs_start" d0 | grep '"unknown_bytes":32768'
mount -t tmpfs none xfs
shingle array lost d0 2>&1 | grep 'mounted over it'
umount xfs
for file in {xfs,btrfs,'ext 4'}/sub/victim btrfs/text; do
    if cat "$file" &>/dev/null; then false; fi
done

step "following the advice"
for folder in xfs btrfs 'ext 4'; do
    head -c 256K pool | cmp - "$folder/kept"
    rm "$folder/sub/victim"
done
btrfs scrub start -B btrfs &>/dev/null || (($? == 3))
sync
shingle array lost --json d0 | grep '"metadata_bytes":8192'
umount xfs btrfs 'ext 4'
shingle array lost --zero --yes d0
xfs_repair "${node}p1" 2>/dev/null
btrfs check "${node}p2" &>/dev/null
e2fsck -fy /dev/mapper/group-files >/dev/null || (($? == 1))
mount_all
for folder in xfs btrfs 'ext 4'; do head -c 256K pool | cmp - "$folder/kept"; done
umount xfs btrfs 'ext 4'
[[ $(shingle array lost d0) == 'Nothing is lost.' ]]
finish
step "every file is intact"
