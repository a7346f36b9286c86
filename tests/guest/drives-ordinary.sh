# Ordinary disks: QEMU's SATA disk over ATA PASS-THROUGH, emulators on disks, and disks in use.
source ./drives-common.sh
modprobe -a ahci loop ext4 raid1 dm-mod
until [[ -b /dev/sda ]]; do sleep 0.1; done

dd if=3m of=/dev/sda bs=1M seek=1 oflag=direct status=none
for words in '"protocol":"ata"' '"data_protocol":"scsi"' '"queue_depth":32' '"write_cache":true' \
    '"model":"conventional"' '"serial":"SATA123"' '"capacity_bytes":67108864'; do
    says "$words" shingle probe /dev/sg0 --json
done
for protocol in ata scsi; do
    shingle read /dev/sg0 --lba 2048 --blocks 6144 --protocol "$protocol" | cmp - 3m
done
shingle write /dev/sda --lba 8 --input 4k --protocol ata
dd if=/dev/sda bs=4k skip=1 count=1 iflag=direct status=none | cmp - 4k

# The ATA commands that libata sends while shingle runs.
ata_commands() {
    local tracing=/sys/kernel/tracing
    mountpoint -q $tracing || mount -t tracefs none $tracing
    echo 1 >$tracing/events/libata/ata_qc_issue/enable
    : >$tracing/trace
    shingle "$@" >/dev/null
    grep -o 'ATA_CMD_[A-Z_]*' $tracing/trace | sort -u | xargs
}
same "$(ata_commands read /dev/sg0 --lba 2048 --blocks 8)" "ATA_CMD_FPDMA_READ ATA_CMD_ID_ATA"
says FPDMA_WRITE ata_commands write /dev/sg0 --lba 8 --input 4k --yes
says ATA_CMD_READ_EXT ata_commands read /dev/sg0 --lba 2048 --blocks 8 --protocol ata
refused "shows no zones" shingle zones /dev/sg0
says "no failure is predicted" shingle health /dev/sg0
says "does not say" shingle health /dev/sg0 --protocol scsi

mkfs.ext4 -qF /dev/sda
mkdir mounted
mount /dev/sda mounted
refused "mounted on /run/work/mounted" shingle write /dev/sg0 --lba 8 --input 4k --yes
refused "mounted on" shingle emu create /dev/sda --yes --force
umount mounted
refused "ext4 file system" shingle emu create /dev/sda
mdadm --create /dev/md0 --quiet --run --level=1 --raid-devices=2 /dev/sda missing 2>/dev/null
refused "md array /dev/md0" shingle write /dev/sg0 --lba 8 --input 4k --yes
mdadm --stop --quiet /dev/md0
refused "member of an md array" shingle emu create /dev/sda
dmsetup create volume --table "0 2048 linear /dev/sda 0"
refused "device-mapper volume volume" shingle emu create /dev/sda --yes
dmsetup remove volume

# An emulator on the SATA disk, under either of its names.
shingle emu create /dev/sda --yes
shingle write /dev/sg0 --lba 43008 --input 3m
shingle read /dev/sda --lba 43008 --blocks 6144 | cmp - 3m

# An emulator on a partition of a loop device with 4096-byte sectors.
truncate -s 80M backing
loop=$(losetup --find --show --partscan --sector-size 4096 backing)
addpart "$loop" 1 2048 131072
part=${loop}p1
refused "shingle emu create" shingle probe "$part"
refused "loop device" shingle emu create backing --yes
refused "has room for" shingle emu create "$part" --size 1G
says "60 MiB" shingle emu create "$part"
says "$part: host-managed" shingle probe
head -c 512 4k >sector
shingle write "$part" --lba 3 --input sector
shingle write "$part" --lba 43008 --input 3m
shingle ftwrite "$part" --lba 40960 --input 4k
same "$(zone "$part" 4)" "implicit-open 49152"
shingle read "$part" --lba 2 --blocks 2 | cmp - <(head -c 512 /dev/zero; cat sector)
# The band lies where its address says: 1 MiB behind the partition's start, plus 21 MiB.
dd if=backing bs=1M skip=23 count=3 status=none | cmp - 3m

ln -s "$part" link
attach link
flags=$(grep -h flags "/proc/$pid/fdinfo/$(find "/proc/$pid/fd" -lname "$part" -printf %f)")
((${flags##*[[:space:]]} & 040000)) # O_DIRECT
refused "in use" shingle zone reset "$part" --all --yes
shingle read "$sg" --lba 43008 --blocks 6144 | cmp - 3m
detach "$pid"

echo "all checks passed"
