use std::collections::HashMap;

use shingle_replay::trace::{Op, Request};
use shingle_replay::workload::{Kind, Volume, Workload};

use crate::requests;

fn small(kind: Kind, seed: u64) -> Workload {
    Workload {
        kind: Some(kind),
        seed: Some(seed),
        requests: Some(20_000),
        ..Workload::default()
    }
}

/// The share of writes that go to the hottest 1% of the offsets written.
fn hot_share(requests: &[Request]) -> f64 {
    let mut counts = HashMap::<u64, u64>::new();
    for write in requests.iter().filter(|request| request.op == Op::Write) {
        *counts.entry(write.blocks.start).or_default() += 1;
    }
    let mut counts: Vec<u64> = counts.into_values().collect();
    counts.sort_unstable_by(|a, b| b.cmp(a));
    counts[..counts.len() / 100].iter().sum::<u64>() as f64 / counts.iter().sum::<u64>() as f64
}

fn sequential_share(requests: &[Request]) -> f64 {
    let follows = |pair: &&[Request]| pair[0].blocks.end == pair[1].blocks.start;
    requests.windows(2).filter(follows).count() as f64 / requests.len() as f64
}

#[test]
fn a_seed_fixes_the_load_and_the_load_is_labelled_synthetic() {
    for kind in [Kind::Uniform, Kind::Zipf, Kind::Msr] {
        let [a, b, c] = [1, 1, 2].map(|seed| small(kind, seed).generate().unwrap());
        assert_eq!(requests(&a), requests(&b));
        assert_ne!(requests(&a), requests(&c));
        assert_eq!(a.summary().requests, 20_000);
        assert!(a.summary().synthetic && a.summary().name.starts_with("synthetic"));
    }
}

#[test]
fn each_kind_has_its_shape() {
    let load = |workload: Workload| requests(&workload.generate().unwrap());
    assert!(sequential_share(&load(small(Kind::Sequential, 0))) > 0.99);
    assert!(hot_share(&load(small(Kind::Uniform, 0))) < 0.03);
    assert!(hot_share(&load(small(Kind::Zipf, 0))) > 0.3);
    let runs = load(Workload {
        run_length: Some(4),
        ..small(Kind::Uniform, 0)
    });
    assert!((0.72..0.78).contains(&sequential_share(&runs)));
}

#[test]
fn an_msr_like_load_keeps_to_the_published_statistics() {
    let workload = Workload {
        like: Some(Volume::Mds0),
        requests: None,
        ..small(Kind::Msr, 0)
    };
    let trace = workload.generate().unwrap();
    let (s, all) = (trace.summary(), requests(&trace));
    let gib = |bytes: u64| bytes as f64 / f64::from(1 << 30);
    let mean = (s.bytes_read + s.bytes_written) / s.requests;
    for (what, ours, published) in [
        ("requests", s.requests as f64, 1_211_034.0),
        ("writes", s.writes as f64 / s.requests as f64, 0.881),
        ("mean size", mean as f64, 9417.0),
        ("footprint", gib(s.written_footprint_bytes), 0.3),
        ("hot share", hot_share(&all), 0.81),
    ] {
        assert!((ours / published - 1.0).abs() < 0.1, "{what}: {ours}");
    }
    assert!(sequential_share(&all) > 0.3);
}

#[test]
fn a_short_msr_like_load_is_still_scattered_and_has_very_hot_blocks() {
    let workload = Workload {
        like: Some(Volume::Hm0),
        requests: Some(100_000),
        ..small(Kind::Msr, 0)
    };
    let mut writes = requests(&workload.generate().unwrap());
    writes.retain(|request| request.op == Op::Write);
    let counts = |blocks: u64| {
        let mut counts = HashMap::<u64, usize>::new();
        for write in &writes {
            *counts.entry(write.blocks.start / blocks).or_default() += 1;
        }
        counts
    };
    // Regions of 256 MiB, and band groups of 20 MiB, of which 7,015 real requests write 60.
    assert!(counts(65_536).len() >= 43 && counts(5120).len() > 60);
    assert!(counts(1).into_values().max().unwrap() > writes.len() / 40);
}
