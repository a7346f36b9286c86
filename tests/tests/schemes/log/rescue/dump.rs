//! Printing the metadata.

use serde_json::Value;
use shingle_driver::{Array, DumpOptions};
use shingle_tests::cases::{Case, NAMES};
use shingle_tests::rig::{LEAF_MAGIC, Rig};

use super::{filled, options, shaped, spoil_all, wipe_all, without_writing};

fn dump(rig: &Rig, without: &[usize], search: bool) -> Value {
    let mut contents = DumpOptions::default();
    (contents.extents, contents.search) = (true, search);
    without_writing(rig, without, |disks| {
        serde_json::to_value(Array::dump(disks, &options(false), &contents)).unwrap()
    })
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[test]
fn the_extents_of_a_failed_array_add_up_to_its_volume() {
    let (rig, workload) = filled(shaped(5, 1));
    let dump = dump(&rig, &[0, 3], false);
    assert_eq!(list(&dump["problems"]), &[] as &[Value]);
    let (log, drive) = (&dump["log"], &dump["drives"][0]);
    assert_eq!(drive["roots"][1]["generation"], log["generation"]);
    assert_eq!(drive["superblocks"][1]["state"], "intact");
    assert_eq!(drive["slot"], 4);
    let extents = list(&log["leaves"])
        .iter()
        .flat_map(|it| list(&it["extents"]));
    let length = |it: &Value| it["end"].as_u64().unwrap() - it["start"].as_u64().unwrap();
    let mapped: u64 = extents.map(|it| length(&it["blocks"])).sum();
    let data = list(&log["segments"])
        .iter()
        .filter(|it| it["kind"] == "data");
    let live: u64 = data.map(|it| it["live_blocks"].as_u64().unwrap()).sum();
    assert_eq!((mapped, live), (workload.blocks(), workload.blocks()));
}

#[test]
fn a_wiped_array_is_dumped_as_far_as_a_search_finds_it() {
    let (rig, _) = filled(shaped(3, 1));
    let before = dump(&rig, &[], false);
    wipe_all(&rig);
    spoil_all(&rig, |block| block.starts_with(LEAF_MAGIC));
    let blind = dump(&rig, &[], false);
    assert_eq!(blind["drives"][0]["superblocks"][0]["state"], "absent");
    assert!(blind["problems"][0].as_str().unwrap().contains("--search"));
    let found = dump(&rig, &[], true);
    assert_eq!(found["array"]["uuid"], before["array"]["uuid"]);
    assert_eq!(found["log"]["generation"], before["log"]["generation"]);
    assert_eq!(
        found["log"]["leaves"][0]["at"],
        before["log"]["leaves"][0]["at"]
    );
    assert_eq!(found["log"]["leaves"][0]["extent_count"], Value::Null);
}

#[test]
fn every_scheme_has_its_superblocks_dumped() {
    for name in NAMES {
        let rig = Rig::create(Case::named(name));
        let dump = dump(&rig, &[0], true);
        let scheme = rig.case.options.scheme.unwrap().name();
        assert_eq!(dump["array"]["scheme"], scheme, "{dump}");
        assert_eq!(list(&dump["array"]["seats"]).len(), rig.count());
        assert_eq!(dump["log"].is_object(), rig.case.is_elastic(), "{dump}");
    }
}
