# Shared by the drives-*.sh scripts, which run as root in the guest and nowhere else.
set -Eeuo pipefail
[[ -f /run/job/command ]] || { echo "run this through run-in-vm" >&2; exit 2; }
trap 'echo "failed at ${BASH_SOURCE[0]}:$LINENO: $BASH_COMMAND" >&2' ERR
mkdir /run/work
cp "$SHINGLE" /run/work/shingle
cd /run/work
PATH=/run/work:$PATH
head -c 4096 /dev/urandom >4k
head -c 3M /dev/urandom >3m

# same FOUND EXPECTED
same() {
    [[ $1 == "$2" ]] || { printf 'line %s found:\n%s\nexpected:\n%s\n' "${BASH_LINENO[0]}" "$1" "$2" >&2; exit 1; }
}

# says WORDS COMMAND...: the command succeeds and prints the words.
says() {
    local printed
    printed=$("${@:2}" 2>&1) && [[ $printed == *"$1"* ]] || same "$printed" "success, with: $1"
}

# refused WORDS COMMAND...: the command fails and prints the words.
refused() {
    local printed=""
    ! printed=$("${@:2}" 2>&1) && [[ $printed == *"$1"* ]] || same "$printed" "failure, with: $1"
}

# A zone's condition and write pointer, as shingle reports them.
zone() { shingle zones "$1" --csv | awk -F, -v zone="$2" '$1 == zone { print $3, $6 }'; }

# Every zone is the same to shingle as to sg_rep_zones.
agrees() {
    local theirs
    theirs=$(sg_rep_zones --maxlen=16384 "$1" | while IFS=: read -r key value; do
        value=${value,,}
        case $key in
            *'Zone type') value=${value/ write/} kind=${value# } ;;
            *'Zone condition') value=${value/ly opened/ open} condition=${value# } ;;
            *'Zone Length') length=$((value)) ;;
            *'Zone start LBA') start=$((value)) ;;
            *'Write pointer LBA')
                [[ $condition == @(full|not*) ]] && pointer= || pointer=$((value))
                echo "${kind// /-},${condition// /-},$start,$length,$pointer"
                ;;
        esac
    done)
    same "$(shingle zones "$1" --csv | tail -n +2 | cut -d, -f2-6)" "$theirs"
}

# exercise SG BLOCK_SIZE: every zone command, on a drive with 4 MiB zones of which 2 are conventional.
exercise() {
    local sg=$1 size=$2 length=$(((4 << 20) / $2))
    says "\"logical_block_size\":$size," shingle probe "$sg" --json
    says ": host-managed" shingle probe "$sg"
    shingle write "$sg" --lba 8 --input 3m
    shingle write "$sg" --lba $((2 * length)) --input 3m
    shingle zone open "$sg" --zone 3
    shingle write "$sg" --lba $((4 * length)) --input 4k
    shingle zone close "$sg" --lba $((4 * length))
    shingle zone finish "$sg" --zone 5
    agrees "$sg"
    same "$(shingle zones "$sg" --csv --count 7 | cut -d, -f3 | tail -n 5 | xargs)" "implicit-open explicit-open closed full empty"
    shingle read "$sg" --lba 8 --blocks $(((3 << 20) / size)) | cmp - 3m
    shingle read "$sg" --lba $((2 * length)) --blocks $(((3 << 20) / size)) | cmp - 3m
    sg_dd if="$sg" bs="$size" skip=$((4 * length)) count=$((4096 / size)) cdbsz=16 2>/dev/null | cmp - 4k
    refused "write at $((4 * length + 4096 / size))" shingle write "$sg" --lba $((4 * length)) --input 4k
    refused --yes shingle zone reset "$sg" --zone 2
    shingle zone reset "$sg" --zone 2 --yes
    same "$(zone "$sg" 2)" "empty $((2 * length))"
    shingle zone reset "$sg" --all --yes
    same "$(zone "$sg" 5)" "empty $((5 * length))"
    agrees "$sg"
}

debug_disk() {
    modprobe -r scsi_debug
    modprobe scsi_debug dev_size_mb=64 zone_size_mb=4 zone_nr_conv=2 zone_max_open=4 delay=0 "$@"
}

# runner_disk INDEX MODEL: makes /dev/sgINDEX.
runner_disk() {
    local store=/sys/kernel/config/target/core/user_0/zbc$1
    local port=/sys/kernel/config/target/loopback/naa.500140500000000$1/tpgt_1
    mkdir -p "$store" "$port/lun/lun_0"
    echo -n "dev_size=$((64 << 20)),dev_config=zbc/model-$2/lba-512/zsize-4/conv-2/open-4@/run/zbc$1.raw" >"$store/control"
    echo 1 >"$store/enable"
    echo "naa.500140510000000$1" >"$port/nexus"
    ln -s "$store" "$port/lun/lun_0/disk"
}

# attach IMAGE: sets sg, disk and pid.
attach() {
    shingle emu attach "$@" >"$1.nodes" &
    pid=$!
    until [[ -s $1.nodes ]]; do
        kill -0 "$pid"
        sleep 0.05
    done
    { read -r sg; read -r disk; } <"$1.nodes"
    rm "$1.nodes"
}

detach() {
    kill "$1"
    wait "$1"
}
