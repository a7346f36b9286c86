# `shingle check` on scsi_debug, on tcmu-runner, and on attached emulators.
# shellcheck shell=bash
# shellcheck source=tests/guest/drives-common.sh
source ./drives-common.sh

modprobe -a target_core_user tcm_loop
tcmu-runner >tcmu-runner.log 2>&1 &

# passes DEV [OPTION...]: the check finds nothing, not even a warning, and leaves every zone as it was.
passes() {
    local before
    before=$(shingle zones "$1")
    shingle check --strict "$@" 2>progress | tee report
    grep -q "ok *resetting zones" report
    same "$(shingle zones "$1")" "$before"
}

debug_disk zbc=managed sector_size=4096 dsense=1
passes /dev/sg0

# With a disk's latency, by the disk node, and around someone's data.
debug_disk zbc=managed sector_size=512 physblk_exp=3 delay=1
shingle write /dev/sg0 --lba 24576 --input 3m
refused --yes shingle check /dev/sda
refused "in use" flock /dev/sg0 shingle check /dev/sda --yes
passes /dev/sda --yes
shingle read /dev/sg0 --lba 24576 --blocks 6144 | cmp - 3m
modprobe -r scsi_debug

runner_disk 0 HM
passes /dev/sg0
runner_disk 1 HA
passes /dev/sg1

for drive in "ft scsi" "ft ata" "hm-smr scsi" "ha-smr scsi"; do
    read -r profile protocol <<<"$drive"
    shingle emu create drive --profile "$profile" --protocol "$protocol" --size 2M --zone-size 128K \
        --conventional 2 --max-open 3 --paced --time-scale 0.1 --yes
    attach drive
    passes "$sg"
    if [[ $profile == hm-smr ]]; then
        shingle emu fault drive lose-write --after 10
        refused "lost write" shingle check "$sg"
    fi
    detach "$pid"
done

echo "all checks passed"
