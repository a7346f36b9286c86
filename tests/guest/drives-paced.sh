# An attached emulator that takes real time, and so answers out of order.
# shellcheck shell=bash
# shellcheck source=tests/guest/drives-common.sh
source ./drives-common.sh

shingle emu create drive --profile cmr --size 64M --paced --time-scale 2
attach drive
load=(fio --name=paced --filename="$disk" --direct=1 --ioengine=libaio --bs=4k --output=fio.log)

# No command gets another's answer or data.
"${load[@]}" --rw=randrw --iodepth=32 --io_size=1M --fsync=16 --verify=crc32c

# Each random read waits at least half a turn: 8 ms at this scale.
"${load[@]}" --rw=randread --number_ios=50 --output-format=terse
(($(cut -d';' -f9 fio.log) >= 50 * 8))

# A read that waits holds up no later command.
shingle emu fault drive slow --seconds 25
dd if="$disk" of=/dev/null bs=4k count=1 iflag=direct status=none &
reader=$!
until read -r reading _ <"/sys/block/${disk#/dev/}/inflight" && ((reading > 0)); do sleep 0.05; done
sg_turs "$sg"
kill -0 "$reader"
shingle emu fault drive clear
wait "$reader"

# The kernel sees the stumbles for what they are.
shingle emu fault drive link-error
refused "parity error" sg_sync -v "$sg"
shingle emu fault drive deferred-error
sg_raw --send=4096 --infile=4k "$sg" 2a 00 00 00 00 00 00 00 08 00
refused "deferred" sg_turs -vv "$sg"
detach "$pid"

echo "all checks passed"
