//! Comparisons on equal terms, and figures that can be checked by division.

use shingle_replay::fair::{compare_with_flushes, equalise_buffers, warnings};
use shingle_replay::output::{chart, csv, page, text};
use shingle_replay::progress::Silent;
use shingle_replay::results::{Report, Settings};
use shingle_replay::rig::{Amount, Design, Tuning};
use shingle_replay::trace::ReadOptions;

use crate::{read_with, text_of};

fn report(trace: &str, schemes: &str, disks: usize, tuning: &Tuning, settings: Settings) -> Report {
    let trace = read_with(trace, &ReadOptions::default()).unwrap();
    let design = |name: &str| {
        Design::new(
            name.parse().unwrap(),
            disks,
            tuning.clone(),
            trace.summary(),
            1,
        )
        .unwrap()
    };
    let mut designs: Vec<_> = schemes.split(',').map(design).collect();
    equalise_buffers(&mut designs, tuning);
    Report {
        results: compare_with_flushes(&trace, &designs, &settings, &Silent).unwrap(),
        trace: trace.summary().clone(),
        settings,
    }
}

fn by_default(trace: &str, schemes: &str) -> Report {
    report(trace, schemes, 5, &Tuning::default(), Settings::default())
}

#[test]
fn buffers_cost_the_same_on_a_small_footprint_at_any_width() {
    let trace = text_of("small-footprint.spc");
    for (disks, buffer) in [(5, None), (3, None), (7, Some(Amount::Bytes(10 << 20)))] {
        let mut tuning = Tuning::default();
        tuning.buffer = buffer;
        let report = report(
            &trace,
            "smr-raid5,ft-raid,ft-c-m,praid5",
            disks,
            &tuning,
            Settings::default(),
        );
        let [conventional, ft, ..] = [0, 1].map(|index| report.results[index].space.buffer_bytes);
        assert!(
            (conventional * 5 / 3).abs_diff(ft) < ft / 100,
            "{conventional} and {ft}"
        );
        for result in &report.results {
            assert!(
                result.space.buffer_cost_bytes.abs_diff(ft) < ft / 100,
                "{}",
                result.scheme
            );
        }
        let warnings = warnings(&report).join("\n");
        assert!(
            warnings.contains("too small to tell the schemes apart")
                && !warnings.contains("equal cost")
        );
    }
}

#[test]
fn a_cache_of_the_users_size_is_kept_and_called_unequal() {
    let mut tuning = Tuning::default();
    tuning.cache_size = Some(Amount::Bytes(32 << 20));
    let report = report(
        &text_of("unaligned.spc"),
        "ft-raid,praid5",
        5,
        &tuning,
        Settings::default(),
    );
    assert_eq!(report.results[1].space.buffer_bytes, 32 << 20);
    assert!(warnings(&report).concat().contains("not of equal cost"));
}

#[test]
fn the_printed_figures_divide() {
    let printed = text::render(&by_default(&text_of("unaligned.spc"), "raid0"));
    assert!(printed.contains("writes of 100 KiB") && printed.contains("come to 800 KiB"));
    let row = printed
        .lines()
        .find(|line| line.starts_with("  raid0"))
        .unwrap();
    assert!(
        row.starts_with("  raid0    1.00") && row.contains("800 KiB  800 KiB"),
        "{row}"
    );
}

#[test]
fn a_figure_that_memory_flatters_has_the_one_with_flushes_beside_it() {
    let trace = "f.dat write 0 4096\nf.dat write 99999744 4096\n".repeat(200);
    let unflushed = by_default(&trace, "raid5,log");
    let (raid5, log) = (&unflushed.results[0], &unflushed.results[1]);
    assert!(raid5.absorbed_bytes == 0 && raid5.with_flushes.is_none());
    assert!(log.absorbed_bytes > log.user_bytes_written * 9 / 10);

    let settings = Settings {
        flush_every: Some(100),
        ..Settings::default()
    };
    let flushed = report(&trace, "log", 5, &Tuning::default(), settings);
    let beside = log.with_flushes.as_ref().unwrap();
    assert_eq!(
        beside.media_bytes_written,
        flushed.results[0].media_bytes_written
    );
    assert!(beside.media_bytes_written > log.media_bytes_written);
    assert!(flushed.results[0].with_flushes.is_none());

    let figure = text::figure(beside.write_amplification);
    for output in [
        text::render(&unflushed),
        chart::amplification(&unflushed).unwrap(),
        page(&unflushed, "").unwrap(),
    ] {
        for part in ["log absorbed 9", "log, flushed", &figure] {
            assert!(output.contains(part), "{part}");
        }
    }
    assert!(
        csv(&unflushed)
            .unwrap()
            .contains(&beside.write_amplification.unwrap().to_string())
    );
    assert!(
        by_default(&format!("{trace}f.dat sync 0 0"), "log").results[0]
            .with_flushes
            .is_none()
    );
}
