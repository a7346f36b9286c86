# shingle on zoned disks that others wrote: scsi_debug and tcmu-runner.
source ./drives-common.sh

# Started first, because it takes seconds to get ready and does not say when it is.
modprobe -a target_core_user tcm_loop
tcmu-runner >tcmu-runner.log 2>&1 &

debug_disk zbc=managed sector_size=4096 dsense=1
exercise /dev/sg0 4096
debug_disk zbc=managed sector_size=512 physblk_exp=3
exercise /dev/sg0 512
refused "does not advertise" shingle ftwrite /dev/sg0 --lba 16384 --input 4k

# Every name of the disk leads to it.
mkdir -p /dev/disk/by-id
ln -s ../../sda /dev/disk/by-id/scsi-test
shingle write /dev/disk/by-id/scsi-test --lba 16384 --input 3m
shingle read /dev/sda --lba 16384 --blocks 6144 | cmp - 3m
same "$(shingle zones /dev/sda)" "$(shingle zones /dev/sg0)"
says "/dev/sg0: host-managed" shingle probe
says "permission denied" setpriv --reuid 65534 --clear-groups ./shingle probe
# Without leave to write to the node, commands take another way into the kernel.
chmod a+r /dev/sg0
says ": host-managed" setpriv --reuid 65534 --clear-groups ./shingle probe /dev/sg0
says "write cache on, look-ahead on" shingle probe /dev/sg0
refused "in use" flock /dev/sg0 shingle zone open /dev/sda --zone 3
refused "zoned drive" shingle emu create /dev/sda --yes

inject() { echo "$1" >/sys/kernel/debug/scsi_debug/"$(ls /sys/class/scsi_device)"/error; }
inject "2 -1 0x88 0 0 0x2 0x3 0x11 0x0"
refused "medium error" shingle read /dev/sg0 --lba 0 --blocks 8
inject "2 -2 0x88 0 0 0x2 0x6 0x29 0x0"
shingle read /dev/sg0 --lba 8 --blocks 6144 | cmp - 3m
inject "2 -3 0x8a 0 0 0x2 0xb 0x47 0x0"
shingle write /dev/sg0 --lba 32768 --input 3m
shingle read /dev/sg0 --lba 32768 --blocks 6144 | cmp - 3m
inject "0 -1 0x8a"
refused "timed out" shingle write /dev/sg0 --lba 24576 --input 4k --timeout 1
shingle write /dev/sg0 --lba 24576 --input 4k

# A kernel without zoned support makes no disk node.
ls /sys/class/scsi_device >/sys/bus/scsi/drivers/sd/unbind
says "no usable disk node" shingle probe
shingle zone reset /dev/sg0 --all --yes

modprobe -r scsi_debug

runner_disk 0 HM
exercise /dev/sg0 512

runner_disk 1 HA
says ": host-aware" shingle probe /dev/sg1
shingle write /dev/sg1 --lba 16392 --input 4k
shingle read /dev/sg1 --lba 16392 --blocks 8 | cmp - 4k
agrees /dev/sg1

echo "all checks passed"
