# Other people's tools on emulators that the kernel takes for disks.
source ./drives-common.sh

for drive in "scsi 512e 512" "ata 4096 4096"; do
    read -r protocol sector size <<<"$drive"
    shingle emu create stock --profile hm-smr --size 64M --zone-size 4M --conventional 2 \
        --max-open 4 --protocol "$protocol" --sector "$sector" --yes
    attach stock
    says "\"protocol\":\"$protocol\"" shingle probe "$sg" --json
    same "$(<"/sys/block/${disk#/dev/}/queue/zoned")" host-managed
    same "$(<"/sys/block/${disk#/dev/}/queue/max_open_zones")" 4
    for tool in sg_turs sg_inq "sg_vpd --all" "sg_modes --all" "sg_readcap --16" sg_requests sg_sync sg_opcodes; do
        $tool "$sg" >/dev/null
    done
    exercise "$sg" "$size"
    refused "in use" shingle zone reset stock --all --yes

    sg_zone --finish --zone=$(((12 << 20) / size)) "$sg"
    says "zcond:14(fu)" blkzone report --offset 24576 --count 1 "$disk"
    blkzone reset "$disk"
    blkzone open --offset 24576 --count 1 "$disk"
    same "$(zone "$sg" 3)" "explicit-open $(((12 << 20) / size))"
    blkzone close --offset 24576 --count 1 "$disk"
    fio --name=zbd --filename="$disk" --direct=1 --zonemode=zbd --max_open_zones=4 --offset=8M --size=12M \
        --ioengine=libaio --iodepth=8 --rw=randwrite --bs=128k --verify=crc32c --output=fio.log
    agrees "$sg"
    [[ $protocol == scsi ]] || says "emulated hm-smr" sg_vpd --page=ai "$sg"
    [[ $protocol == scsi ]] || sg_sat_identify "$sg" >/dev/null

    before=$(shingle zones "$sg")
    detach "$pid"
    [[ ! -e $sg && ! -e $disk ]]
    same "$(shingle zones stock)" "$before"
done

# FTWrite through real SG_IO. The fifth zone starts at block 40960, or A000h.
# This image lies on a network file system, which has no holes to punch or skip.
touch "$ZONED_VM_SHARE/ft"
ln -s "$ZONED_VM_SHARE/ft" ft
shingle emu create ft --size 50M
attach ft
# The thread that serves the drive has PF_MEMALLOC_NOIO, so it never waits for writeback.
marked=0
while read -r _ _ _ _ _ _ _ _ flags _; do marked=$((marked | flags & 0x80000)); done < <(cat /proc/"$pid"/task/*/stat)
((marked))
shingle write "$sg" --lba 43008 --input 3m
shingle ftwrite "$sg" --lba 40960 --input 4k
sg_raw --send=4096 --infile=4k "$sg" da 00 00 00 00 a0 08 00 08 00
refused "ASC=21" sg_raw --send=4096 --infile=4k "$sg" da 00 00 00 00 a8 00 00 08 00
head -c 4096 3m >other
shingle ftwrite "$disk" --lba 40960 --input other --yes
shingle read "$sg" --lba 40960 --blocks 16 | cmp - <(cat other 4k)
shingle read "$sg" --lba 43008 --blocks 6144 | cmp - 3m

shingle emu fault ft unreadable --lba 5
refused "medium error" shingle read "$sg" --lba 0 --blocks 8
shingle emu fault ft timeout --write done
refused "timed out" shingle write "$sg" --lba 53248 --input 4k
same "$(zone "$sg" 5)" "implicit-open 53256"
shingle emu fault ft dead
refused "gone" shingle zones "$sg"
shingle emu fault ft clear

# What a killed process leaves is swept up by the next one.
shingle write "$sg" --lba 53256 --input 4k
kill -9 "$pid"
wait "$pid" || true
attach ft --read-only
same "$(ls /sys/class/scsi_generic | wc -l)" 1
same "$(zone "$sg" 5)" "implicit-open 53264"
refused "write-protected" shingle write "$sg" --lba 53264 --input 4k
detach "$pid"

# FT-RAID on five of them, over SG_IO; the last is an ATA drive.
members=() servers=()
for protocol in scsi scsi scsi scsi ata; do
    shingle emu create "member${#members[@]}" --size 24M --track-size 64K --protocol "$protocol"
    attach "member${#members[@]}"
    members+=("$sg") servers+=("$pid")
done
says ft-raid shingle array create --yes "${members[@]}"
refused "member of the ft-raid array" shingle zone reset "$sg" --all --yes
serve() {
    rm -f nbd
    shingle serve --socket nbd "$@" &
    pid=$!
    until [[ -S nbd ]]; do
        kill -0 "$pid"
        sleep 0.05
    done
}
load=(fio --name=array --ioengine=nbd --uri='nbd+unix:///?socket=nbd' --size=2M --bs=16k --rw=randwrite
    --verify=crc32c --output=fio.log)
serve "${members[@]}"
"${load[@]}" --end_fsync=1
refused "in use" shingle zone reset "$disk" --all --yes --force
detach "$pid"
says '"errors_found":0' tr -d ' ' < <(shingle array scrub "${members[@]}" --json)
serve "${members[@]:1}"
"${load[@]}" --verify_only
detach "$pid"
for pid in "${servers[@]}"; do detach "$pid"; done

same "$(ls /sys/class/scsi_generic /sys/class/uio /sys/kernel/config/target/core | xargs -n1 | grep -v '^/' | xargs)" alua
modprobe -r tcm_loop target_core_user
refused "needs root" setpriv --reuid 65534 --clear-groups ./shingle emu attach stock --read-only

echo "all checks passed"
