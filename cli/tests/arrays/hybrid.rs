//! `log` on drives with zone domains.

use crate::rig::{ALL, Rig, all_but};

#[test]
fn log_uses_the_realms_as_they_are_and_notices_a_conversion() {
    let rig = Rig::blank("log");
    // One conventional realm; several; only such; shingled ones in two runs; and over ATA.
    let options = [
        "",
        "--conventional 16",
        "--conventional 48",
        "",
        "--protocol ata",
    ];
    for (name, options) in ALL.split(' ').zip(options) {
        rig.ok(&format!(
            "shingle emu create {name} --profile xmr --size 110M --zone-size 1M {options}"
        ));
    }
    rig.ok("shingle zone activate d3 --realm 2 --as conventional");
    rig.ok(&format!("shingle array create {ALL}"));
    let server = rig.serve(ALL);
    rig.fill(1);
    server.stop();

    // The first takes zones that hold data. The second only moves where the shingled ones begin.
    for (index, realm) in [(0, "1 --as conventional"), (3, "2 --as sequential")] {
        rig.ok(&format!(
            "shingle zone activate d{index} --realm {realm} --force --yes"
        ));
        let status = rig.ok(&format!("shingle array status {ALL}"));
        assert!(
            status.contains("degraded") && status.contains("realms were converted"),
            "{status}"
        );
        rig.ok(&format!(
            "shingle array rebuild --yes --onto d{index} {}",
            all_but(index)
        ));
    }
    rig.compare_on(&all_but(1));
}
