//! The end of a life: the faults stop, and the array must recover in full.

use shingle_driver::{Array, Health, OpenOptions};

use super::clients::Client;
use super::commands::Operator;
use super::life::Life;
use super::server::Server;
use super::{advice, count, fail, harm, tell};

/// Bad zones show only as they are used, so an overwrite may call for more advice.
const MOST_ATTEMPTS: usize = 8;
/// An idle array comes to rest within so many steps.
const MOST_IDLE_STEPS: usize = 20_000;

pub fn require_recovery(life: &mut Life) {
    tell("the faults stop");
    advice::stop_faults(life);
    life.site.shelf.bays().trigger = None;
    life.has_clients = false;
    life.serve().join();
    Client(&life.serve()).read_all();
    advice::follow(life);
    life.serve().check_charges();
    overwrite_twice(life);
    let status = advice::follow(life);
    if status.state != Health::Clean {
        fail(format_args!("with no advice left, it is {}", status.state));
    }
    let is_beyond_parity = std::mem::take(&mut life.site.ledger.borrow_mut().is_beyond_parity);
    count(if is_beyond_parity {
        "lives beyond parity"
    } else {
        "lives within parity"
    });
    life.close();
    read_without(life, status.parity);
    life.site.ledger.borrow_mut().is_beyond_parity = is_beyond_parity;
    require_all_room(life);
}

fn overwrite_twice(life: &mut Life) {
    let mut attempts = (0..MOST_ATTEMPTS).filter(|_| {
        let server = life.serve();
        let is_done = Client(&server).overwrite(0..Client(&server).blocks());
        if !is_done {
            advice::follow(life);
        }
        is_done
    });
    if attempts.nth(1).is_none() {
        fail("the array does not take two overwrites");
    }
}

fn read_without(life: &mut Life, count: usize) {
    let (site, mut options) = (life.site.clone(), OpenOptions::default());
    let mut members = site.ledger.borrow().members.clone();
    life.rng.shuffle(&mut members);
    tell(format_args!("reading without {:?}", &members[..count]));
    options.read_only = true;
    let process = site.shelf.process();
    match Array::open(&site.shelf.disks(process, &members[count..]), &options) {
        Ok(array) => Client(&Server::new(&site, process, array)).read_all(),
        Err(error) => fail(format_args!(
            "without its parities, it does not open: {error}"
        )),
    }
}

/// Once everything is trimmed, no zone may hold data or be retired without cause.
fn require_all_room(life: &mut Life) {
    let server = &*life.serve();
    if life.rng.u8(..4) == 0 {
        let (rng, patience) = (life.rng.fork(), 1.0);
        Operator {
            server,
            rng,
            patience,
        }
        .scrub(true);
    }
    let mut dump = trim_all(life);
    // Closing does not wait for an audit. The next server takes it up.
    if dump["log"]["needs_audit"] == true {
        dump = trim_all(life);
    }
    let segments = dump["log"]["segments"]
        .as_array()
        .cloned()
        .unwrap_or_default();
    let with_data = segments.iter().filter(|it| it["kind"] != "map");
    let leaked: Vec<_> = with_data.map(|it| it["live_blocks"].to_string()).collect();
    if !leaked.is_empty() || segments.is_empty() {
        fail(format_args!(
            "leaked: an empty volume has segments with {leaked:?} blocks"
        ));
    }
    let has_retired = dump["log"]["retired_zones"] != serde_json::json!([]);
    if has_retired && life.site.ledger.borrow().harmed.is_empty() {
        fail("leaked: zones of healthy drives are retired");
    }
}

/// Trims the volume, closes the array once it is idle, and gives its metadata.
fn trim_all(life: &mut Life) -> serde_json::Value {
    let server = life.serve();
    let client = Client(&server);
    if !(client.trim(0..client.blocks()) && client.flush()) {
        fail("the recovered array refused a trim");
    }
    if !(0..MOST_IDLE_STEPS).any(|_| server.array.maintain() != Ok(true)) {
        fail("an idle array does not come to rest");
    }
    life.close();
    harm::dump(&life.site)
}
