//! One member on an emulated drive, and its bad zones and sectors.

mod lost_caches;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use shingle_emulator::{Config, Emulator, Fault as Injected, Profile};
use zbc_sys::{Data, Drive, Lba, Reply, Sense, Transport, TransportError, ZoneOp};

use super::peers::Peers;
use super::{BadZone, Disk, Footprint, Geometry, Member, MemberId};
use crate::base::stats::Purpose;
use crate::base::units::{BLOCK_SIZE, DriveBlock, Unit, ZoneIndex};

const ZONE_BLOCKS: u64 = 256;
const CONVENTIONAL: u64 = 2;
const SECTORS: u64 = 8;
const SYNCHRONIZE_CACHE: [u8; 2] = [0x35, 0x91];

/// Counts failed commands. With `terse`, a medium error does not name its block.
struct Cable {
    emulator: Emulator,
    terse: bool,
    failures: AtomicU64,
    /// The seed of a power cut that is to come before the next flush.
    cut_before_flush: Mutex<Option<u64>>,
}

impl Transport for Cable {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let is_flush = |_: &mut u64| SYNCHRONIZE_CACHE.contains(&cdb[0]);
        if let Some(seed) = self.cut_before_flush.lock().take_if(is_flush) {
            cut(&self.emulator, seed, seed % 2 == 0);
        }
        let mut reply = self.emulator.execute(cdb, data)?;
        if let Some(first) = reply.sense.first_mut() {
            *first &= if self.terse { 0x7F } else { 0xFF };
            self.failures.fetch_add(1, Relaxed);
        }
        Ok(reply)
    }

    fn max_transfer(&self) -> usize {
        self.emulator.max_transfer()
    }
}

fn small(profile: Profile) -> Config {
    let mut config = Config::new(profile);
    config.size = 256 << 20;
    if profile.model().is_zoned() {
        (config.zone_size, config.conventional_zones) = (Some(1 << 20), Some(CONVENTIONAL));
    }
    if profile == Profile::Ft {
        config.tracks_per_band = Some(4);
    }
    config
}

fn cabled(config: &Config, terse: bool) -> (Arc<Cable>, Member) {
    let cable = Arc::new(Cable {
        emulator: Emulator::in_memory(config).unwrap(),
        terse,
        failures: 0.into(),
        cut_before_flush: None.into(),
    });
    let drive = Drive::new(cable.clone()).unwrap();
    let footprint = Footprint {
        conventional: CONVENTIONAL * ZONE_BLOCKS,
        zones: 200,
        zone_blocks: ZONE_BLOCKS,
        free_track: 0,
    };
    let geometry = Geometry::of(&drive).unwrap();
    let disk = (Disk::new("drive", drive), geometry);
    let member = Member::new(disk, MemberId(1), footprint, Unit::REAL, Arc::default());
    (cable, member)
}

fn member(profile: Profile) -> (Emulator, Member) {
    let (cable, member) = cabled(&small(profile), false);
    (cable.emulator.clone(), member)
}

fn blocks(tag: u8, count: u64) -> Vec<u8> {
    vec![tag; count as usize * BLOCK_SIZE]
}

fn append(member: &Member, zone: u64, offset: u64, data: &[u8]) -> Result<(), BadZone> {
    (member.try_append(ZoneIndex(zone), offset, data, Purpose::Metadata)).unwrap()
}

/// Cuts the power. With `secretly`, another program takes the unit attention.
fn cut(emulator: &Emulator, seed: u64, secretly: bool) {
    emulator.power_cut(seed);
    if secretly {
        let reply = emulator.execute(&[0; 6], Data::None).unwrap();
        assert_eq!(Sense::parse(reply.sense).code().asc, 0x29);
    }
}

#[test]
fn a_bad_zone_does_not_drop_the_member() {
    let (emulator, member) = member(Profile::HmSmr);
    let one = blocks(1, 1);
    emulator
        .inject(Injected::ReadOnlyZone(CONVENTIONAL))
        .unwrap();
    emulator
        .inject(Injected::OfflineZone(CONVENTIONAL + 1))
        .unwrap();
    for zone in 0..2 {
        assert_eq!(append(&member, zone, 0, &one), Err(BadZone));
        assert_eq!(member.try_reset(ZoneIndex(zone)), Ok(Err(BadZone)));
        assert_eq!(member.write_pointer(ZoneIndex(zone)), Ok(None));
    }
    assert_eq!(append(&member, 2, 5, &one), Err(BadZone));
    member
        .manage(ZoneOp::Finish, member.target(ZoneIndex(3)))
        .unwrap();
    assert_eq!(append(&member, 3, 0, &one), Err(BadZone));
    assert_eq!(append(&member, 2, 0, &one), Ok(()));
    member.flush().unwrap();
    let pointers = [2, 3, 4].map(|zone| member.write_pointer(ZoneIndex(zone)).unwrap());
    assert_eq!(pointers, [Some(1), Some(ZONE_BLOCKS), Some(0)]);
    assert!(
        member
            .append(ZoneIndex(0), 0, &one, Purpose::Metadata)
            .is_err()
    );
}

/// Reads a MiB with these bad blocks, and gives the blocks found bad and the failed commands.
fn salvage(bad: &[(u64, u64)], terse: bool, parity: usize) -> (Vec<u64>, u64) {
    let (cable, member) = cabled(&small(Profile::Cmr), terse);
    let member = Arc::new(member);
    Peers::introduce(&[Some(member.clone())], parity);
    member
        .write(DriveBlock(0), &blocks(1, 256), Purpose::Metadata)
        .unwrap();
    for &(start, end) in bad {
        let (lba, blocks) = (Lba(start * SECTORS), (end - start) * SECTORS);
        cable
            .emulator
            .inject(Injected::Unreadable { lba, blocks })
            .unwrap();
    }
    cable.failures.store(0, Relaxed);
    let mut data = blocks(9, 256);
    let found = member.read(DriveBlock(0), &mut data).unwrap();
    for (index, block) in (0..).zip(data.chunks(BLOCK_SIZE)) {
        assert!(block == blocks(u8::from(!found.contains(&index)), 1));
    }
    let failures = cable.failures.load(Relaxed);
    assert_eq!(member.read(DriveBlock(0), &mut data).unwrap(), found);
    assert!(parity == 0 || found.len() < 3 || cable.failures.load(Relaxed) == failures);
    member
        .write(DriveBlock(0), &data, Purpose::Metadata)
        .unwrap();
    assert_eq!(member.read(DriveBlock(0), &mut data), Ok(vec![]));
    (found, failures)
}

#[test]
fn an_unreadable_stretch_costs_a_few_failed_commands_and_no_block_beside_it() {
    for (start, end) in [(0, 256), (0, 1), (255, 256), (37, 38), (37, 39), (17, 201)] {
        for (terse, most) in [(false, 4), (true, 8)] {
            let (bad, failures) = salvage(&[(start, end)], terse, 1);
            assert_eq!(bad, (start..end).collect::<Vec<_>>());
            assert!(failures <= most, "{failures} for {start}..{end}");
        }
    }
    assert_eq!(salvage(&[(3, 4), (200, 201)], false, 1).0, [3, 200]);
}

#[test]
fn without_parity_to_spare_no_readable_block_is_given_up() {
    let bad = [(10, 14), (100, 102)];
    assert_eq!(salvage(&bad, false, 0).0, [10, 11, 12, 13, 100, 101]);
    assert_eq!(salvage(&bad, false, 1).0, (10..102).collect::<Vec<_>>());
}
