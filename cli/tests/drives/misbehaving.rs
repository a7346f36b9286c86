//! The suite behind `check`, on drives in memory that each do one thing wrong.

use std::sync::Arc;

use shingle::drives::check::suite::{Finding, Options, Report, Status, examine};
use shingle_emulator::{Config, Emulator, Fault, Mishap, Profile};
use zbc_sys::{Data, Drive, Lba, Reply, Transport, TransportError};

const WRITE: u8 = 0x8A;
const FTWRITE: u8 = 0xDA;
const ZONE_COMMAND: u8 = 0x94;

type Answer = Result<Reply, TransportError>;

/// Ten zones of 64 KiB, of which one is conventional and two may be open.
fn tiny(profile: Profile) -> Emulator {
    let mut config = Config::new(profile);
    (config.size, config.zone_size) = (10 << 16, Some(1 << 16));
    (config.conventional_zones, config.max_open) = (Some(1), 2);
    config.keep_reset_data = true;
    Emulator::in_memory(&config).unwrap()
}

fn check(transport: impl Transport + 'static) -> Report {
    let transport: Arc<dyn Transport> = Arc::new(transport);
    let drive = Drive::new(transport.clone()).unwrap();
    let mut last = (0, 0);
    let mut progress = |_: &str, done, total| last = (done + 1, total);
    let report = examine(&drive, &transport, &Options::default(), &mut progress).unwrap();
    assert_eq!(last, (report.checks.len(), report.checks.len()));
    report
}

/// An emulator whose commands pass through a function.
struct Firmware(Emulator, fn(&Emulator, &[u8], Data<'_>) -> Answer);

impl Transport for Firmware {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Answer {
        self.1(&self.0, cdb, data)
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }
}

#[track_caller]
fn assert_finds(report: &Report, name: &str, status: Status, words: &str) {
    let is_it = |check: &Finding| {
        (check.name, check.status) == (name, status)
            && check
                .detail
                .as_ref()
                .is_some_and(|detail| detail.contains(words))
    };
    assert!(report.checks.iter().any(is_it), "{:#?}", report.checks);
    assert_eq!(report.passed, status != Status::Failed);
}

#[test]
fn no_single_bad_write_goes_unnoticed_or_unnamed() {
    for profile in [Profile::Ft, Profile::HmSmr, Profile::HaSmr] {
        let sound = tiny(profile);
        assert!(check(sound.clone()).passed);
        let writes = sound.counters().writes() as u32;
        assert!(writes > 100);
        for (mishap, cause) in [
            (Mishap::Lost, "lost write"),
            (Mishap::Ignored, "lost write"),
            (Mishap::Misdirected(Lba(0)), "lost write"),
            (Mishap::Deferred, "lost write"),
            (Mishap::Corrupted, "corrupted data"),
        ] {
            // Every write of the profile that has all the checks is lost; the rest is sampled.
            let all = (profile, mishap) == (Profile::Ft, Mishap::Lost);
            for after in (0..writes).step_by(if all { 1 } else { 11 }) {
                let emulator = tiny(profile);
                emulator.inject(Fault::one_write(after, mishap)).unwrap();
                let found = check(emulator).first_failure().unwrap_or_default();
                assert!(
                    found.contains(cause),
                    "{profile:?} {mishap} {after}: {found}"
                );
            }
        }
    }
}

#[test]
fn a_write_that_lands_on_its_neighbour_is_not_called_lost() {
    let emulator = tiny(Profile::HmSmr);
    emulator
        .inject(Fault::one_write(1, Mishap::Shifted(-8)))
        .unwrap();
    assert_finds(
        &check(emulator),
        "writing and reading back",
        Status::Failed,
        "misdirected",
    );
}

#[test]
fn a_wrong_sense_code_fails_only_ftwrite() {
    fn vague(emulator: &Emulator, cdb: &[u8], data: Data<'_>) -> Answer {
        let mut reply = emulator.execute(cdb, data)?;
        if let Some(code) = reply.sense.get_mut(12..14) {
            code.copy_from_slice(&[0x24, 0x00]);
        }
        Ok(reply)
    }
    let report = check(Firmware(tiny(Profile::HmSmr), vague));
    assert_finds(
        &report,
        "writes off the pointer",
        Status::Warning,
        "5/24/00, not 5/21/04",
    );
    let report = check(Firmware(tiny(Profile::Ft), vague));
    assert_finds(&report, "FTWrite's refusals", Status::Failed, "not 5/21/80");
}

#[test]
fn a_drive_that_swallows_wrong_writes_does_not_pass() {
    let report = check(Firmware(tiny(Profile::HmSmr), |emulator, cdb, data| {
        let length = data.len();
        let reply = emulator.execute(cdb, data)?;
        Ok(if cdb[0] == WRITE {
            Reply::good(length)
        } else {
            reply
        })
    }));
    assert_finds(
        &report,
        "writes off the pointer",
        Status::Failed,
        "was accepted",
    );
}

#[test]
fn a_zone_command_that_does_nothing_is_not_overlooked() {
    fn ignoring<const ACTION: u8>(emulator: &Emulator, cdb: &[u8], data: Data<'_>) -> Answer {
        if cdb[..2] == [ZONE_COMMAND, ACTION] {
            return Ok(Reply::good(0));
        }
        emulator.execute(cdb, data)
    }
    let report = check(Firmware(tiny(Profile::HmSmr), ignoring::<2>));
    assert_finds(
        &report,
        "finishing zones",
        Status::Warning,
        "leaves it closed, not full",
    );
    let report = check(Firmware(tiny(Profile::HmSmr), ignoring::<4>));
    assert_finds(
        &report,
        "writing and reading back",
        Status::Failed,
        "did not empty",
    );
    assert_finds(&report, "left as found", Status::Failed, "not as it was");
}

#[test]
fn an_ftwrite_that_does_not_shift_the_head_does_not_pass() {
    let report = check(Firmware(tiny(Profile::Ft), |emulator, cdb, data| {
        let Data::Out(payload) = data else {
            return emulator.execute(cdb, data);
        };
        let reply = emulator.execute(cdb, Data::Out(payload))?;
        if cdb[0] == FTWRITE && reply.sense.is_empty() {
            let lba = cdb[1..7]
                .iter()
                .fold(0, |lba, &byte| lba << 8 | u64::from(byte));
            emulator.force_shingled_write(Lba(lba), payload).unwrap();
        }
        Ok(reply)
    }));
    assert_finds(
        &report,
        "FTWrite in each state",
        Status::Failed,
        "nothing like",
    );
}

#[test]
fn retries_and_a_cache_that_is_off_are_not_kept_quiet() {
    let emulator = tiny(Profile::HmSmr);
    emulator.set_write_cache(false).unwrap();
    emulator.set_pace(Some(0.3)).unwrap();
    let (after, count, done) = (5, 2, false);
    emulator
        .inject(Fault::LinkError { after, count, done })
        .unwrap();
    let report = check(emulator);
    assert!(report.passed, "{}", report.verdict);
    let [retried, cache] = &report.notes[..] else {
        panic!("{:?}", report.notes);
    };
    assert!(retried.starts_with("2 command(s)") && cache.contains("cache is off"));
}

#[test]
fn a_drive_that_dies_is_not_asked_again() {
    let report = check(Firmware(tiny(Profile::HmSmr), |emulator, cdb, data| {
        if cdb[0] == WRITE {
            emulator.inject(Fault::Dead).unwrap();
        }
        emulator.execute(cdb, data)
    }));
    assert_finds(&report, "writing and reading back", Status::Failed, "gone");
    assert_eq!(report.checks.last().unwrap().status, Status::Skipped);
}
