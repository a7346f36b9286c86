//! Files that look like something that they are not, and tables of no known format.

use std::fmt::Write;
use std::io::Read;
use std::time::Duration;

use shingle_replay::trace::{Columns, Format, ReadOptions, TimeUnit, Trace, Unit};

use crate::{counts, read_with, requests, text_of};

fn plain() -> ReadOptions {
    ReadOptions::default()
}

fn columns(list: &str) -> ReadOptions {
    ReadOptions {
        columns: Some(list.parse().unwrap()),
        ..plain()
    }
}

#[track_caller]
fn refusal(text: &str, options: &ReadOptions, parts: &[&str]) -> String {
    let error = read_with(text, options)
        .err()
        .expect("was accepted")
        .to_string();
    for part in parts {
        assert!(error.contains(part), "no `{part}` in: {error}");
    }
    error
}

#[track_caller]
fn assert_warns(text: &str, options: &ReadOptions, parts: &[&str]) {
    let warnings = read_with(text, options)
        .unwrap()
        .summary()
        .warnings
        .join("\n");
    for part in parts {
        assert!(warnings.contains(part), "no `{part}` in: {warnings}");
    }
}

/// The counts of every [`table`].
const COUNTS: (u64, u64, u64) = (40, 30, 30 * 8192);

/// Forty requests of 8 KiB, 2 ms apart, in the shape of `row`.
fn table(header: &str, row: &str) -> String {
    let (mut text, mut rng) = (format!("{header}\n"), fastrand::Rng::with_seed(1));
    for n in 0..40_u64 {
        let (sector, write) = (rng.u64(..1 << 20) * 8, usize::from(n % 4 != 0));
        let mut line = row.to_owned();
        for (key, value) in [
            ("MS", (2 * n).to_string()),
            ("DISK", (n % 2).to_string()),
            ("SECTOR", sector.to_string()),
            ("BYTE", (sector * 512).to_string()),
            ("ISWRITE", write.to_string()),
            ("ISREAD", (1 - write).to_string()),
            ("OP", ["R", "W"][write].into()),
            ("NOISE", rng.u64(300..90_000).to_string()),
        ] {
            line = line.replace(key, &value);
        }
        writeln!(text, "{line}").unwrap();
    }
    text
}

#[track_caller]
fn assert_is_the_table(text: &str, options: &ReadOptions) {
    let trace = read_with(text, options).unwrap_or_else(|error| panic!("{error}"));
    let usual = read_with(table("", "MS DISK SECTOR 16 ISREAD"), &plain()).unwrap();
    assert_eq!(counts(&trace), COUNTS, "{text:.200}");
    assert_eq!(requests(&trace), requests(&usual), "{text:.200}");
    assert_eq!(trace.summary().warnings, [""; 0]);
}

#[test]
fn bytes_in_disksims_columns_are_not_replayed_512_times_too_large() {
    let text = text_of("bytes-as-disksim.trace");
    refusal(
        &text,
        &plain(),
        &["multiples of 512 sectors", "--unit bytes"],
    );
    let unit = |unit| ReadOptions {
        unit: Some(unit),
        ..plain()
    };
    for (unit, bytes) in [
        (unit(Unit::Bytes), 180_224),
        (unit(Unit::Sectors), 92_274_688),
    ] {
        let trace = read_with(&text, &unit).unwrap();
        assert_eq!(counts(&trace), (24, 18, bytes));
        assert_eq!(trace.summary().warnings, [""; 0]);
    }
    let named = ReadOptions {
        format: Some(Format::Disksim),
        ..plain()
    };
    assert_warns(&text, &named, &["--unit bytes"]);
    refusal(&text_of("ftrace.txt"), &unit(Unit::Bytes), &["fixed"]);
}

#[test]
fn other_units_that_the_values_contradict_are_a_warning() {
    assert_warns(
        &table("", "DISK,SECTOR,16,OP,MS"),
        &plain(),
        &["sizes", "--unit"],
    );
    assert_warns(
        &table("", "DISK,BYTE,8192,OP,MS"),
        &plain(),
        &["offsets", "--unit"],
    );
    assert_warns(
        &table("", "MS,,OP,DISK,SECTOR,8192"),
        &plain(),
        &["offsets", "--unit"],
    );
}

#[test]
fn a_duration_of_hours_for_a_few_requests_or_of_years_is_a_warning() {
    let text = text_of("nanoseconds.trace");
    assert_warns(&text, &plain(), &["33830 s", "--time-unit"]);
    assert_warns(
        "0,8,512,w,0\n0,8,512,w,99000000",
        &plain(),
        &["years", "--time-unit"],
    );
    let in_ns = ReadOptions {
        time_unit: Some(TimeUnit::Ns),
        ..plain()
    };
    let trace = read_with(text, &in_ns).unwrap();
    assert_eq!(trace.summary().duration, Duration::from_micros(33_830));
    assert_eq!(trace.summary().warnings, [""; 0]);
}

#[test]
fn five_numbers_are_not_enough_to_be_disksim() {
    refusal(
        &text_of("fio-latency.log"),
        &plain(),
        &["line 1", "no offsets"],
    );
    for (row, objection) in [
        ("MS SECTOR 16 NOISE ISREAD", "volume of its own"),
        ("NOISE DISK SECTOR 16 ISREAD", "do not rise"),
        ("MS DISK 16 SECTOR ISREAD", "look like offsets"),
        ("MS000,SECTOR,8192,OP,DISK", "volume of its own"),
    ] {
        refusal(
            &table("", row),
            &plain(),
            &["line 2", objection, "--columns"],
        );
    }
    // These begin like Tencent's rows: a date in seconds, and a 1 in the fourth column.
    let trace = read_with("1500000000 0 4096 1 0\n1500000900 0 8192 8 0\n", &plain()).unwrap();
    assert_eq!(trace.summary().format, Some(Format::Disksim));
}

#[test]
fn a_header_is_followed_whether_or_not_it_is_a_comment() {
    let text = text_of("is-write-header.csv");
    for prefix in ["", "#", "# ", "A title\n# Format: "] {
        let trace = read_with(format!("{prefix}{text}"), &plain()).unwrap();
        assert_eq!(counts(&trace), (24, 18, 73_728), "{prefix}");
    }
    for (header, row) in [
        (
            "# ms device sector sectors is_read\n# recorded in May",
            "MS DISK SECTOR 16 ISREAD",
        ),
        (
            "# time (ms) device lba bytes write",
            "MS DISK SECTOR 8192 ISWRITE",
        ),
        (
            "isWrite;sizeBytes;startSector;timeUs;diskId",
            "ISWRITE;8192;SECTOR;MS000;DISK",
        ),
        (
            ",timestamp_ms,dev,operation,offset,length,latency",
            "NOISE,MS,DISK,OP,BYTE,8192,NOISE",
        ),
        (
            "ms\tdisk\trw\tlba\tSize (KiB)\n---\t---",
            "MS\tDISK\tOP\tSECTOR\t8",
        ),
        ("ASU,LBA,Size,Opcode,Time (ms)", "DISK,SECTOR,8192,OP,MS"),
    ] {
        assert_is_the_table(&table(header, row), &plain());
    }
}

#[test]
fn a_header_that_is_not_understood_is_not_skipped() {
    let row = "MS,DISK,SECTOR,16,ISWRITE";
    for (header, cause) in [
        ("zeit,platte,anfang,laenge,schreiben", "not understood"),
        ("# zeit,platte,anfang,laenge,schreiben", "not understood"),
        (
            "time,device,sector,sectors,flag (1=write)",
            "not understood",
        ),
        ("time,device,sector,sectors,direction", "means a write"),
        ("time,device,offset,size,is_write", "unit"),
        ("time,device,sector,blocks,is_write", "unit"),
        ("time,lba,sector,sectors,is_write", "second column"),
        (
            "# 3: offset\n# 4: size\n# 5: type, 1 for a write",
            "not understood",
        ),
    ] {
        refusal(&table(header, row), &plain(), &[cause, "--columns"]);
    }
    let text = table("time,device,sector,sectors,is_write", row);
    refusal(
        &text.replacen('\n', "\nus,,bytes,bytes,\n", 1),
        &plain(),
        &["line 2"],
    );
    refusal(
        &format!("{text}# time,device,sector,sectors,is_read\n"),
        &plain(),
        &["line 42", "anew"],
    );
    let named = ReadOptions {
        format: Some(Format::Disksim),
        ..plain()
    };
    assert_warns(&table("a,b,c,d,e", row), &named, &["`a,b,c,d,e`"]);
}

#[test]
fn columns_are_mapped_by_position_or_title() {
    let text = table("wann|wo|was|wie lang|platte", "MS|SECTOR|xISWRITE|2|DISK");
    for list in [
        "time=1:ms,offset=2:sectors,op=3,size=4:4K,volume=5,write=x1",
        "Time=Wann:ms, offset=wo:512, op=was, size=wie lang:4k, volume=platte, write=y/X1, read=x0",
    ] {
        assert_is_the_table(&text, &columns(list));
    }
    let list = "offset=2:sectors,op=3,size=4:4K";
    refusal(&text, &columns(list), &["means a write"]);
    refusal(
        &text,
        &columns(&format!("{list},write=x2")),
        &["line 3", "`x1`"],
    );
    refusal(
        &text,
        &columns(&format!("{list},write=x1,time=zeit")),
        &["line 1", "`zeit`"],
    );
    refusal(
        &text,
        &columns(&format!("{list},write=x1,time=9")),
        &["line 2"],
    );

    let untimed = read_with(&text, &columns("offset=2:sectors,size=4:4K,write=all")).unwrap();
    assert_eq!(counts(&untimed), (40, 40, 40 * 8192));
    assert!(
        untimed
            .check_times()
            .unwrap_err()
            .to_string()
            .contains("--columns")
    );
}

#[test]
fn a_bad_list_of_columns_names_its_fault() {
    for (list, cause) in [
        ("offset=1,op=2", "size is missing"),
        ("offset=0,size=1,op=2", "from 1"),
        ("offset=1,size=1,op=2", "twice"),
        ("offset=1:pages,size=2,op=3", "`pages`"),
        ("offset=1,size=2,op=3,colour=4", "`colour`"),
        ("offset=1,size=2,op=3,read=0", "read needs write"),
        ("offset", "KEY=VALUE"),
    ] {
        let error = list.parse::<Columns>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_refusal_shows_the_line_and_a_guess_that_reads_the_file() {
    for (header, row) in [
        ("", "OP BYTE 8192 MS DISK"),
        ("", "DISK;16;SECTOR;MS;ISWRITE;NOISE"),
        (
            "time,device,sector,sectors,direction",
            "MS,DISK,SECTOR,16,ISWRITE",
        ),
    ] {
        let text = table(header, row);
        let error = refusal(&text, &plain(), &["line ", "`"]);
        let guess = columns(error.rsplit_once("--columns ").unwrap().1);
        assert_is_the_table(
            &text,
            &ReadOptions {
                time_unit: Some(TimeUnit::Ms),
                ..guess
            },
        );
    }
    refusal(
        &table("time,op,size", "MS,OP,8192"),
        &plain(),
        &["no title is known as the offset"],
    );
}

#[test]
fn what_a_header_leaves_open_is_a_warning() {
    let text = table("time,op,offset,size,target", "MS,OP,BYTE,8192,DISK");
    assert_warns(&text, &plain(), &["one volume", "`target`", "--time-unit"]);
    assert!(read_with(text, &plain()).unwrap().check_times().is_err());
    for misspelt in ["web.", "wéb"] {
        let text = table("ms,op,offset,size,disk", "MS,OP,BYTE,8192,web");
        assert_warns(&text.replacen("web", misspelt, 1), &plain(), &["misspelt"]);
    }
}

#[test]
fn an_exponent_that_keeps_every_digit_is_a_whole_number() {
    let trace = read_with("0E+00,8.00E+00,4.096E+03,w,0", &plain()).unwrap();
    assert_eq!(requests(&trace)[0].blocks, 1..2);
    refusal("0,8.5E+00,4096,w,0", &plain(), &["offset"]);
}

#[test]
fn endless_blank_lines_or_comments_are_refused() {
    struct Endless(std::iter::Cycle<std::str::Bytes<'static>>);
    impl Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            buffer.fill_with(|| self.0.next().unwrap());
            Ok(buffer.len())
        }
    }
    for (first, filler) in [
        ("", "\n"),
        ("0,8,512,w,0\n", "# nothing at all to see in this line\n"),
    ] {
        let input = first.as_bytes().chain(Endless(filler.bytes().cycle()));
        let error = Trace::read(input, "t", &plain()).err().unwrap().to_string();
        assert!(error.contains("blank lines and comments"), "{error}");
    }
}

#[test]
fn a_value_that_the_list_of_operations_leaves_out_is_not_taken_for_a_read() {
    let rows = |kinds: &[&str]| -> String {
        let row = |(n, kind)| format!("7100.{n:02} {kind} {} 4096\n", n * 77_704 + 2);
        (0..60).zip(kinds.iter().cycle()).map(row).collect()
    };
    let list = "time=1:s,op=2,offset=3:sectors,size=4:bytes,write=WS";
    for (kinds, stray) in [
        (&["WS", "R", "W", "WM"][..], "`WM`"),
        (&["WS", "WM"], "`WM`"),
        (&["WS", "FF", "R"], "`FF`"),
        (&["WS", "R", "FF"], "`FF`"),
        (&["WS", "RA", "D"], "`D`"),
    ] {
        refusal(&rows(kinds), &columns(list), &[stray, "write= or read="]);
    }
    let text = format!(
        "STARTs TYPE BLOCK BYTES\n{}",
        rows(&["WS", "R", "W", "WM", "RA"])
    );
    let error = refusal(&text, &plain(), &["write=W/WM/WS,read=R/RA"]);
    let guess = columns(error.rsplit_once("--columns ").unwrap().1);
    assert_eq!(
        counts(&read_with(&text, &guess).unwrap()),
        (60, 36, 36 * 4096)
    );
}

#[test]
fn a_stray_timestamp_is_named_wherever_it_lies() {
    let capture = |start: u64, strays: &[(u64, u64)]| -> String {
        let event = |n: u64| {
            let stray = strays.iter().find(|(at, _)| *at == n);
            let seconds = stray.map_or(start + n / 100, |(_, seconds)| *seconds);
            format!(
                "8,48 1 {n} {seconds}.{:02}0000000 2210 D W {} + 8 [a]\n",
                n % 100,
                n * 4096
            )
        };
        (1..=200).map(event).collect()
    };
    let far = 1_266_874_889;
    for (text, place) in [
        (capture(0, &[(7, far)]), "at request 7,"),
        (capture(0, &[(7, 4000), (90, far)]), "at request 7,"),
        (capture(0, &[(1, far)]), "at request 2,"),
        (capture(0, &[(200, far)]), "at request 200,"),
        (capture(far, &[(1, 0)]), "at request 2,"),
    ] {
        assert_warns(&text, &plain(), &["stray timestamp", place]);
    }
    assert!(
        read_with(capture(far, &[]), &plain())
            .unwrap()
            .summary()
            .warnings
            .is_empty()
    );
}
