use std::io::{self, Read, Write};
use std::ops::Range;
use std::time::Duration;

use shingle_replay::trace::Op::{Discard, Flush, Read as R, Write as W};
use shingle_replay::trace::{Format, Op, ReadOptions, TimeUnit, Trace, TraceError};

use crate::requests;

// The same three requests in every format: an unaligned write, a read, and a write.
const MSR: &str = "128166372000000000,web,0,Write,4608,4096,1331
128166372005000000,web,0,Read,0,8192,200
128166372020000000,web,0,Write,1048576,512,90
";
const SPC: &str = "0,9,4096,w,0.0\n0,0,8192,r,0.5\n0,2048,512,w,2.0\n";
const DISKSIM: &str = "10.0 0 9 8 0\n510.0 0 0 16 1\n2010.0 0 2048 1 0\n";
const SYSTOR: &str = "1456095145.0,0.001,W,3,4608,4096
1456095145.5,,R,3,0,8192
1456095147.0,0.001,W,3,1048576,512
";
const BLKPARSE: &str = "  8,16   1   1   0.000000000   77  Q  WS 9 + 8 [db]
  8,16   1   2   0.500000000   77  Q   R 0 + 16 [a b]
  8,16   0   1   2.000000000   77  Q   W 2048 + 1 [db]
";
const FIO2: &str = "fio version 2 iolog
/dev/none add
/dev/none open
/dev/none write 4608 4096
/dev/none wait 500000 0
/dev/none read 0 8192
/dev/none wait 1500000 0
/dev/none write 1048576 512
/dev/none close
";
const FIO3: &str = "fio version 3 iolog
1 data add
10 data write 4608 4096
500010 data read 0 8192
2000010 data write 1048576 512
";
const SAMPLES: [(Format, &str); 7] = [
    (Format::Msr, MSR),
    (Format::Spc, SPC),
    (Format::Disksim, DISKSIM),
    (Format::Systor, SYSTOR),
    (Format::Blkparse, BLKPARSE),
    (Format::Fio, FIO2),
    (Format::Fio, FIO3),
];

fn read(bytes: impl AsRef<[u8]>) -> Result<Trace, TraceError> {
    Trace::read(bytes.as_ref(), "t", &ReadOptions::default())
}

fn ops(trace: &Trace) -> Vec<(Op, Range<u64>)> {
    let all = requests(trace).into_iter();
    all.map(|request| (request.op, request.blocks)).collect()
}

#[track_caller]
fn assert_is_the_sample(bytes: impl AsRef<[u8]>, format: Format) {
    let shown = String::from_utf8_lossy(bytes.as_ref()).into_owned();
    let trace = read(bytes).unwrap_or_else(|error| panic!("{error}\n{shown}"));
    let s = trace.summary();
    let counts = (s.format, s.requests, s.writes, s.bytes_written);
    assert_eq!(counts, (Some(format), 3, 2, 4608), "{shown}");
    assert_eq!((s.touched_bytes, s.span_bytes), (4 * 4096, 257 * 4096));
    assert_eq!(ops(&trace), [(W, 1..3), (R, 0..2), (W, 256..257)]);
    let times = requests(&trace).into_iter();
    let times: Vec<_> = times.map(|r| (r.at.as_micros() + 500) / 1000).collect();
    assert_eq!(times, [0, 500, 2000], "{shown}");
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, parts: &[&str]) {
    let error = read(bytes).err().expect("was accepted").to_string();
    for part in parts {
        assert!(error.contains(part), "no `{part}` in: {error}");
    }
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn how_a_file_was_saved_does_not_change_the_result() {
    for (format, text) in SAMPLES {
        let marked = format!("\u{feff}{text}");
        let cells = |line: &str| -> Vec<String> {
            let cells = line.split([',', ' ']);
            let spaced = line.contains(' ');
            let cells = cells.filter(|cell| !spaced || !cell.is_empty());
            cells.map(String::from).collect()
        };
        let joined = |before: &str, between: &str, after: &str| -> Vec<u8> {
            let row = |line| [before, &cells(line).join(between), after, "\n"].concat();
            text.lines().map(row).collect::<String>().into()
        };
        for variant in [
            text.into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', " \n\n;;;\n").into(),
            text.trim_end().into(),
            text.to_uppercase().into(),
            text.to_lowercase().into(),
            format!("Trace of 2024-05-01 12:00\n\n# a note\n{text}").into(),
            [b"Caf\xe9 server\n", text.as_bytes()].concat(),
            joined("", ";", ""),
            joined("", "\t", ""),
            joined("", " , ", ","),
            joined("\"", "\",\"", "\""),
        ] {
            assert_is_the_sample(variant, format);
        }
    }
    assert_is_the_sample(SPC.replace(',', ";").replace('.', ","), Format::Spc);
}

#[test]
fn a_header_is_not_a_request_and_may_reorder_columns() {
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";
    let repeated = MSR.replace("1331\n", &format!("1331\n\u{feff}{header}"));
    assert_is_the_sample(format!("{header}{repeated}"), Format::Msr);
    let moved = "LUN,Size (bytes),Offset,IO Type,Timestamp\n\
                 3,4096,4608,W,1\n3,8192,0,R,1.5\n3,512,1048576,W,3\n";
    assert_is_the_sample(moved, Format::Systor);
}

fn compressions(text: &str) -> [Vec<u8>; 3] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(text.as_bytes()).unwrap();
    let options = lzma_rust2::XzOptions::with_preset(0);
    let mut xz = lzma_rust2::XzWriter::new(Vec::new(), options).unwrap();
    xz.write_all(text.as_bytes()).unwrap();
    let level = ruzstd::encoding::CompressionLevel::Fastest;
    let zstd = ruzstd::encoding::compress_to_vec(text.as_bytes(), level);
    [gzip.finish().unwrap(), xz.finish().unwrap(), zstd]
}

#[test]
fn joined_compressed_streams_are_read_to_the_end() {
    let (head, tail) = MSR.split_at(50);
    for (head, tail) in compressions(head).into_iter().zip(compressions(tail)) {
        assert_is_the_sample([head, tail].concat(), Format::Msr);
    }
}

#[test]
fn a_cut_or_corrupt_compressed_file_is_not_a_shorter_trace() {
    for mut packed in compressions(MSR) {
        for length in [packed.len() / 2, packed.len() - 1] {
            assert_refused(&packed[..length], &["damaged"]);
        }
        *packed.last_mut().unwrap() ^= 1;
        assert_refused(packed, &["damaged"]);
    }
}

#[test]
fn damaged_and_ambiguous_lines_are_refused_with_their_number() {
    for (from, to, cause) in [
        ("Read,0,", "Read,2.19816E+10,", "spreadsheet"),
        ("128166372005000000", "1.28166E+17", "spreadsheet"),
        ("128166372005000000", "#DIV/0!", "timestamp"),
        ("128166372005000000", "########", "timestamp"),
        ("8192", "8.192", "ambiguous"),
        ("8192", "8.000", "ambiguous"),
        ("8192", "\"8,192\"", "ambiguous"),
        ("8192", "8,192", "fields"),
        ("8192", "8K", "unit"),
        ("8192", "-8192", "negative"),
        ("8192", "", "missing"),
        ("8192,200", "81", "fields"),
        ("8192", "2000000000", "impossible"),
        ("8192", "99999999999999999999", "impossibly"),
        ("Read,0,", "Read,18446744073709551615,", "impossible"),
        ("Read", "Raed", "`Raed`"),
        ("Read", "Re\0d", "zero byte"),
    ] {
        assert_refused(MSR.replace(from, to), &["t, line 2", cause]);
    }
    assert_refused(MSR.replacen("Write", "Wirte", 1), &["line 1", "`Wirte`"]);
    assert_refused(DISKSIM.replace("16 1", "16 7"), &["line 2", "flag"]);
    assert_refused(BLKPARSE.replace(" 16 [a b]", ""), &["line 2"]);
    assert_refused(FIO3.replace("0 8192", "0"), &["line 4"]);
    let header = "Timestamp,Response,IOType,LUN,Offset (sectors),Size\n";
    assert_refused(format!("{header}{SYSTOR}"), &["line 1", "ambiguous"]);
    assert_refused("", &["no reads or writes"]);
    assert_refused("hello\n", &["line 1", "--format"]);
    assert_refused("BZh91AY&SY", &["bzcat"]);
}

#[test]
fn an_endless_line_is_refused_at_once() {
    let endless = SPC.as_bytes().chain(io::repeat(b'7'));
    let error = Trace::read(endless, "t", &ReadOptions::default()).err();
    let error = error.unwrap().to_string();
    assert!(error.contains("line 4: the line is longer than 4096"));
}

#[test]
fn mangled_files_never_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut bytes = SAMPLES[rng.usize(..SAMPLES.len())].1.as_bytes().to_vec();
        for _ in 0..rng.usize(1..5) {
            let at = rng.usize(..bytes.len() - 4);
            let scraps = [
                "",
                "é",
                "\"",
                ",",
                " ",
                "\n",
                "-",
                "e308",
                "9999999999",
                "[",
            ];
            let scrap = scraps[rng.usize(..scraps.len())];
            bytes.splice(at..at + rng.usize(..4), scrap.bytes());
        }
        match read(bytes) {
            Ok(trace) => {
                let end = trace.summary().span_bytes / 4096;
                assert!(requests(&trace).iter().all(|r| r.blocks.end <= end));
            }
            Err(_) => refused += 1,
        }
    }
    assert!((1000..3000).contains(&refused), "{refused}");
}

#[test]
fn blkparse_counts_a_request_once_whichever_actions_were_kept() {
    let life = |sector: u32| {
        let event = |action| format!("8,0 0 1 0.1 5 {action} W {sector} + 8 [db]\n");
        ["A", "Q", "G", "I", "D", "R", "I", "D", "C"].map(event)
    };
    let summary = "8,0 0 0 0.2 0 m N cfq5 insert_request\n8,0 0 9 0.2 5 D N 0 (00 ..) [db]\n\
        db (5)\nCPU0 (8,0):\n Reads Queued: 0, 0KiB\t Writes Queued: 2, 8KiB\n \
        IO unplugs: 1 Timer unplugs: 0\n\nThroughput (R/W): 0KiB/s / 8KiB/s\n\
        Events (8,0): 18 entries\nSkips: 0 forward (0 -   0.0%)\nInput file sda.blktrace.0 added\n";
    for kept in ["AQGIDRC", "Q", "DRC", "C", "IR", "G", "A"] {
        let events = [life(0), life(8)].concat().into_iter();
        let events = events.filter(|line| kept.contains(line.split(' ').nth(5).unwrap()));
        let text = events.collect::<String>() + summary;
        let trace = read(&text).unwrap();
        assert_eq!(ops(&trace), [(W, 0..1), (W, 1..2)], "{kept}");
        let skipped: u64 = trace.summary().skipped.values().sum();
        assert_eq!(skipped + 2, text.lines().count() as u64, "{kept}");
    }
}

#[test]
fn flushes_and_discards_are_replayed() {
    let events = ["FWFS 0 + 64", "FWS", "D 4 + 20", "DS 48 + 4000000000"];
    let text = events.map(|event| format!("8,0 0 1 0.1 5 Q {event} [db]\n"));
    let trace = read(text.concat()).unwrap();
    let flush = (Flush, 0..0);
    let expected = [flush.clone(), (W, 0..8), flush.clone(), flush.clone()];
    assert_eq!(ops(&trace)[..4], expected);
    assert_eq!(ops(&trace)[4..], [(Discard, 1..3), (Discard, 6..8)]);
    let s = trace.summary();
    assert_eq!((s.requests, s.flushes, s.discards), (1, 3, 2));

    let trace = read("f.dat write 0 8192\nf.dat datasync 4096 0\nf.dat trim 0 4096\n").unwrap();
    assert_eq!(ops(&trace), [(W, 0..2), flush, (Discard, 0..1)]);
}

#[test]
fn volumes_do_not_overlap_and_one_can_be_picked() {
    let text = "4,0,4096,w,0\n7,0,8192,w,0\n4,8,4096,r,1\n";
    let both = read(text).unwrap();
    assert_eq!(ops(&both), [(W, 0..1), (W, 256..258), (R, 1..2)]);
    let pick = |name: &str| {
        let options = ReadOptions {
            volume: Some(name.into()),
            ..ReadOptions::default()
        };
        Trace::read(text.as_bytes(), "t", &options)
    };
    let one = pick("7").unwrap();
    assert_eq!(ops(&one), [(W, 0..2)]);
    assert_eq!(one.summary().skipped["other volumes"], 2);
    let error = pick("9").err().unwrap().to_string();
    assert!(error.contains("`4`, `7`"), "{error}");
}

#[test]
fn one_far_request_does_not_size_the_volume() {
    let far = (1u64 << 49) - 4096;
    let trace = read(format!(
        "f.dat write 0 4096\nf.dat read {far} 8192\nf.dat trim 4096 {far}\n"
    ))
    .unwrap();
    let gib = 1 << 18;
    assert_eq!(
        ops(&trace),
        [
            (W, 0..1),
            (R, 2 * gib - 1..2 * gib + 1),
            (Discard, 1..2 * gib)
        ]
    );
    assert!(trace.summary().gaps_closed);
}

#[test]
fn zero_lengths_blank_types_and_disorder_are_counted_not_refused() {
    let trace = read("5.0,,W,0,4096,0\n7.0,,,0,0,512\n7.0,,W,0,0,512\n6.0,,R,0,0,1\n").unwrap();
    let s = trace.summary();
    assert_eq!((s.requests, s.zero_length, s.out_of_order), (3, 1, 1));
    assert_eq!(s.skipped["without a type"], 1);
    let times: Vec<_> = requests(&trace).iter().map(|r| r.at).collect();
    assert_eq!(times, [Duration::from_secs(2); 2]);
}

#[test]
fn msr_times_in_another_unit_are_not_guessed() {
    let text = "5633898,x,0,Write,0,512,0\n5633901,x,0,Write,0,512,0\n";
    let error = read(text).unwrap().check_times().unwrap_err();
    assert!(error.to_string().contains("--time-unit"));
    let options = ReadOptions {
        time_unit: Some(TimeUnit::S),
        ..ReadOptions::default()
    };
    let trace = Trace::read(text.as_bytes(), "t", &options).unwrap();
    trace.check_times().unwrap();
    assert_eq!(requests(&trace)[1].at, Duration::from_secs(3));
}
