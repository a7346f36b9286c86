# shellcheck shell=bash
# What drives in a shelf have, on scsi_debug: two paths, health pages, sleep and gap zones.
source ./drives-common.sh

# Without the host's number in their identifiers, two hosts are two paths to one disk.
debug_disk zbc=managed sector_size=4096 add_host=2 vpd_use_hostno=0
says '"other_paths":["/dev/sg1"]' shingle probe /dev/sda --json
same "$(shingle probe | grep -o '^/dev/sg.')" /dev/sg0
refused "same drive, by two paths" shingle clone /dev/sg0 /dev/sdb --yes
refused "/dev/sg1 is another path" flock /dev/sg1 shingle zone open /dev/sda --zone 3
SHINGLE_ONE_PATH=1 flock /dev/sg1 shingle zone open /dev/sda --zone 3
mkfifo input
shingle write /dev/sg0 --lba 2048 --input - <input &
exec 3>input
until [[ $(grep -c FLOCK /proc/locks) == 2 ]]; do sleep 0.05; done
refused "in use" shingle zone reset /dev/sg1 --all --yes
refused "busy" sg_dd if=/dev/sdb iflag=excl bs=4096 count=1
cat 4k >&3
exec 3>&-
wait $!
echo offline >/sys/class/scsi_generic/sg0/device/state
same "$(shingle probe | grep -o '^/dev/sg.')" /dev/sg1
echo running >/sys/class/scsi_generic/sg0/device/state

# A command outlives the owner that sent it, and the next owner waits for it, on any path.
device=/sys/class/scsi_generic/sg0/device
echo 500 >/sys/bus/pseudo/drivers/scsi_debug/delay
sg_raw /dev/sg0 8a 00 00 00 00 00 00 00 00 00 00 00 00 01 00 00 -s 4096 -i 4k &
until [[ $(<$device/device_busy) == 1 ]]; do sleep 0.05; done
kill -9 $!
wait $! || true
same "$(<$device/device_busy)" 1
shingle head remove /dev/sg1 --head 1 -vvv 2>&1 | { read -r; same "$(<$device/device_busy)" 0; } || ((PIPESTATUS[1] == 0))
echo 0 >/sys/bus/pseudo/drivers/scsi_debug/delay

debug_disk zbc=managed sector_size=4096 zone_cap_mb=3
degrees=$(sg_logs -t /dev/sg0 | sed -n 's/.*Current temperature = \([0-9]*\).*/\1/p')
says "\"temperature_c\":$degrees," shingle health /dev/sg0 --json
says "no failure is predicted" shingle health /dev/sg0
# The TEST bit of the mode page for informational exceptions.
sg_wr_mode --page=0x1c --contents=0,0,4 --mask=0,0,4 /dev/sg0
says PREDICTS shingle health /dev/sg0
refused "the limit was not set" shingle recovery-limit /dev/sg0 --set 7
refused "cannot remove a head" shingle head remove /dev/sg0 --head 1 --yes
sg_start --stop /dev/sg0
says asleep shingle health /dev/sg0
refused "not ready" sg_turs /dev/sg0
sg_start --start /dev/sg0

says "2 conventional, 14 gap(s)" shingle probe /dev/sg0
same "$(shingle zones /dev/sg0 --csv --count 5 | cut -d, -f2 | tail -n 3 | xargs)" "sequential-required gap sequential-required"
says "0 failed" shingle check /dev/sg0 --strict
shingle write /dev/sg0 --lba 3072 --input 3m
shingle read /dev/sg0 --lba 3072 --blocks 768 | cmp - 3m
refused "gap zone" shingle write /dev/sg0 --lba 2816 --input 4k
says "zone 4 is empty" shingle zone reset /dev/sg0 --zone 2 --count 4 --yes
shingle check --power-cycle before /dev/sg0
refused "stayed open" shingle check --power-cycle after /dev/sg0

echo "all checks passed"
