//! Published traces and the output of today's tracers.
//!
//! `traces/capture` holds one run on a Linux 6.12 guest, recorded by blktrace and ftrace at once:
//! three writes of 8 KiB from alternating processors, a read, a synchronous write, a write with
//! fsync, a discard and some INQUIRY commands.

use std::ops::Range;

use shingle_replay::progress::Silent;
use shingle_replay::trace::Op::{Discard, Flush, Read, Write};
use shingle_replay::trace::{Format, Op, ReadOptions, Trace};

use crate::{counts, fixture, read_with, requests, text_of};

fn read(bytes: impl AsRef<[u8]>) -> Trace {
    read_with(bytes, &ReadOptions::default()).unwrap()
}

fn ops(trace: &Trace) -> Vec<(Op, Range<u64>)> {
    requests(trace)
        .into_iter()
        .map(|r| (r.op, r.blocks))
        .collect()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read_with(bytes, &ReadOptions::default())
        .err()
        .expect("was accepted")
        .to_string()
}

#[test]
fn each_published_format_gives_its_counts_its_duration_and_no_warning() {
    for (name, format, bytes, micros) in [
        ("alibaba.csv", Format::Alibaba, 221_184, 4853),
        ("tencent.csv", Format::Tencent, 163_840, 4_000_000),
        ("libcachesim.csv", Format::Libcachesim, 39_424, 5_000_000),
        ("biosnoop.txt", Format::Biosnoop, 147_456, 299_000),
        ("ftrace.txt", Format::Ftrace, 147_456, 230_000),
        ("fiu.txt", Format::Fiu, 73_728, 207),
    ] {
        let text = text_of(name);
        let given = ReadOptions {
            format: Some(format),
            ..ReadOptions::default()
        };
        let bare = text
            .lines()
            .filter(|line| !line.starts_with(char::is_alphabetic));
        for trace in [
            read(&text),
            read_with(&text, &given).unwrap(),
            read(bare.collect::<Vec<_>>().join("\r\n")),
            read(format!("```\nA title\n{text}```\n")),
        ] {
            let summary = trace.summary();
            assert_eq!(
                (summary.format, counts(&trace)),
                (Some(format), (24, 18, bytes))
            );
            assert!(summary.duration.as_micros().abs_diff(micros) <= 1, "{name}");
            assert_eq!(summary.warnings, [""; 0]);
        }
    }
}

#[test]
fn offsets_are_read_in_each_formats_unit() {
    for text in [
        "7,W,1048576,8192,1577808000000626",
        "device_id,opcode,offset,length,timestamp\n7,W,1048576,8192,3",
        "1538323200,2048,16,1,1063",
        "1538323200,2048,16,1,0",
        "Timestamp,Offset,Size,IOType,VolumeID\n5,2048,16,1,0",
        "version,time,op,size,lbn\n1,5633898,8a,8192,2048",
        "89 4892 Web Content 2048 16 W 6 0 531e779e531e779e",
        "[ts in ns] [pid] [process] [lba] [size in 512 Bytes blocks] [Write or Read] \
         [major device number] [minor device number] [MD5 per 4096 Bytes]\n\
         89 4892 a b 2048 16 W 6 0 531e779e531e779e",
        "0.000000 Web Content 952 nvme0n1 W 2048 8192 0.41",
        " db 7 [001] 2199.030133: block:block_rq_issue: 259,1 WS 0 () 2048 + 16 0x2,0,4 [db]",
        " db 7 [001] 2199.030133:   1 block:block_rq_complete: 8,0 W () 2048 + 16 [0]",
        "cpus=2\n my db-7 [001] 9.5: block_bio_queue:      8,0 WM 2048 + 16 [my db]",
    ] {
        assert_eq!(ops(&read(text)), [(Write, 256..258)], "{text}");
    }
}

fn captured() -> Vec<(Op, Range<u64>)> {
    let flush = (Flush, 0..0);
    vec![
        (Write, 200..202),
        (Write, 400..402),
        (Write, 600..602),
        (Read, 7..8),
        (Write, 9..10),
        flush.clone(),
        flush.clone(),
        (Write, 0..1),
        flush,
        (Discard, 256..512),
    ]
}

#[test]
fn one_capture_reads_alike_from_blktrace_blkparse_and_ftrace() {
    for name in [
        "disk.blktrace.0",
        "disk.blktrace.1",
        "blkparse.txt",
        "ftrace.txt",
    ] {
        let path = fixture(&format!("capture/{name}"));
        let trace = Trace::open(&path, &ReadOptions::default(), &Silent).unwrap();
        assert_eq!(ops(&trace), captured(), "{name}");
        assert_eq!(trace.summary().volumes, ["8,0"]);
        assert_eq!(trace.summary().warnings, [""; 0]);
    }
}

#[test]
fn ftrace_counts_a_request_once_whichever_events_were_kept() {
    let text = text_of("capture/ftrace.txt");
    for kept in [
        "block_rq_issue",
        "block_rq_complete",
        "block_rq_",
        "block_io_start",
    ] {
        let lines: Vec<_> = text.lines().filter(|line| line.contains(kept)).collect();
        assert_eq!(counts(&read(lines.join("\n"))), (6, 5, 29_184), "{kept}");
    }
}

#[test]
fn other_events_and_stacks_are_skipped_and_lost_events_are_a_warning() {
    let trace = read(
        "a 1 [0] 1.0: sched:sched_switch: a:1 [120] S ==> b:2 [120]\n\
         a 1 [0] 1.1: block:block_rq_issue: 8,0 W 4096 () 8 + 8 [a]\n\
         \tffffffff8100 blk_mq_start_request+0x5 ([kernel.kallsyms])\n\
         CPU:1 [LOST 12 EVENTS]\n",
    );
    assert_eq!(ops(&trace), [(Write, 1..2)]);
    assert!(trace.summary().warnings[0].contains("lost events"));
}

#[test]
fn biosnoop_takes_flags_a_blank_disk_and_further_columns() {
    let trace = read(
        "TIME(s) COMM PID DISK T SECTOR BYTES QUE(ms) LAT(ms)\n\
         0.1 kworker/1:1H 52 sda FF 18446744073709551615 0 0.00 0.1\n\
         0.2 R 5 W 7 sda WSM 8 4096 0.00 0.1\n\
         0.3 ? 0  R 0 0 0.00 0.1\n\
         Possibly lost 3 samples\n\
         0.4 db 7 sda RA 16 4096 -1.000 0.1\n",
    );
    assert_eq!(ops(&trace), [(Flush, 0..0), (Write, 1..2), (Read, 2..3)]);
    assert!(trace.summary().warnings[0].contains("lost events"));
}

/// Writes blktrace's records anew, in another version and byte order.
fn rewritten(mut bytes: &[u8], version: u8, big_endian: bool) -> Vec<u8> {
    let mut out = Vec::new();
    while !bytes.is_empty() {
        let payload = usize::from(u16::from_le_bytes([bytes[46], bytes[47]]));
        let (record, rest) = bytes.split_at(48 + payload);
        let mut fields = [
            0..4,
            4..8,
            8..16,
            16..24,
            24..28,
            28..32,
            32..36,
            36..40,
            40..44,
            44..46,
            46..48,
        ]
        .map(|field| record[field].to_vec())
        .to_vec();
        fields[0][0] = version;
        if version == 8 {
            fields.swap(5, 6);
            fields[6].resize(8, 0);
            fields.push(vec![0; 12]);
        }
        for mut field in fields {
            if big_endian {
                field.reverse();
            }
            out.extend(field);
        }
        out.extend(&record[48..]);
        bytes = rest;
    }
    out
}

#[test]
fn blktrace_is_read_in_both_versions_and_byte_orders_and_never_in_part() {
    let [first, second] =
        [0, 1].map(|cpu| std::fs::read(fixture(&format!("capture/disk.blktrace.{cpu}"))).unwrap());
    for (version, big_endian) in [(7, true), (8, false), (8, true)] {
        assert_eq!(
            ops(&read(rewritten(&first, version, big_endian))),
            ops(&read(&first))
        );
    }
    assert!(refusal(rewritten(&first, 9, false)).contains("version 9"));
    assert!(refusal(&first[..first.len() - 1]).contains("cut short"));
    assert!(refusal([&first[..], &[1; 48]].concat()).contains("damaged"));

    let joined = read([first, second].concat());
    assert_eq!(counts(&joined), (6, 5, 29_184));
    assert!(joined.summary().warnings[0].contains("order of time"));
}

#[test]
fn a_damaged_first_line_is_no_title() {
    for (name, from, to) in [
        ("ftrace.txt", ": block_rq_issue:", " block rq issue"),
        ("fiu.txt", " R ", " X "),
        ("alibaba.csv", ",R,", ",,"),
        ("biosnoop.txt", "0.000000", "about"),
        ("libcachesim.csv", "3584,5607996", "n/a,n/a"),
    ] {
        let error = refusal(text_of(name).replacen(from, to, 1));
        assert!(
            error.contains("line 1:") || error.contains("line 2:"),
            "{error}"
        );
    }
}

#[test]
fn mangled_files_of_every_format_never_panic() {
    let names = [
        "alibaba.csv",
        "tencent.csv",
        "libcachesim.csv",
        "biosnoop.txt",
        "ftrace.txt",
        "fiu.txt",
        "is-write-header.csv",
        "fio-latency.log",
        "capture/disk.blktrace.0",
    ];
    let files = names.map(|name| std::fs::read(fixture(name)).unwrap());
    let scraps = [
        "",
        "é",
        "\"",
        ",",
        " ",
        "\n",
        "#",
        ":",
        "e308",
        "9999999999",
        "[",
        "(",
    ];
    let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..2000 {
        let mut bytes = files[rng.usize(..files.len())].clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..120);
            bytes.splice(
                at..at + rng.usize(..4),
                scraps[rng.usize(..scraps.len())].bytes(),
            );
        }
        if let Ok(trace) = read_with(bytes, &ReadOptions::default()) {
            let end = trace.summary().span_bytes / 4096;
            assert!(
                requests(&trace)
                    .iter()
                    .all(|r| r.blocks.is_empty() || r.blocks.end <= end)
            );
            accepted += 1;
        }
    }
    assert!((100..1500).contains(&accepted), "{accepted}");
}
