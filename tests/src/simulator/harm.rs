//! Faults, and the record of them by which the array's behaviour is judged.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use shingle_driver::{Array, Disk, DumpOptions, MemberState, OpenOptions, Status, Wait};
use shingle_emulator::{Fault, Mishap, Progress};
use zbc_sys::{HeadId, Lba};

use super::changes::replacement;
use super::server::Site;
use super::shelf::{Bay, Process, Structure, Written};
use super::world::{Harm, pick};
use super::{count, fail, tell};
use crate::cases::BLOCK;

/// What has been done to the drives. Of the array's own account it takes only who its members are.
#[derive(Default)]
pub struct Ledger {
    pub members: Vec<Bay>,
    /// The drive that a member is being copied to.
    pub replacement: Option<Bay>,
    /// The least parity that any data may have.
    pub parity: usize,
    /// The most that any may have.
    pub most_parity: usize,
    /// Drives that may lack or refuse data, and so count against the parity.
    pub weak: BTreeSet<Bay>,
    /// Drives that may be charged with errors.
    pub harmed: BTreeSet<Bay>,
    /// Those that a report has shown with errors. A crash can lose the count.
    pub charged: BTreeSet<Bay>,
    /// Drives with zones that take no writes.
    pub with_bad_zones: BTreeSet<Bay>,
    /// Whether more drives have ever been weak at once than the parity covers.
    pub is_beyond_parity: bool,
    /// Whether any drive has ever given wrong data without a word.
    pub has_silent_harm: bool,
    /// The last process that sectors went bad under.
    pub spoiled_under: Option<Process>,
    /// Whether a power cut may have torn a superblock or a root.
    pub may_be_torn: bool,
}

impl Ledger {
    /// Whether the parity would still cover the harm if this drive were weak too.
    pub fn can_spare(&self, bay: Bay) -> bool {
        self.weak.iter().filter(|&&other| other != bay).count() < self.parity
    }

    /// Whether nothing can have damaged any block.
    pub fn is_unharmed(&self) -> bool {
        self.harmed.is_empty() && !self.may_be_torn
    }

    pub fn weaken(&mut self, bay: Bay) {
        self.weak.insert(bay);
        self.harmed.insert(bay);
        self.is_beyond_parity |= self.weak.len() > self.parity;
    }

    /// Checks that a report blames no drive and names no loss that the harm does not explain.
    pub fn review(&mut self, status: &Status) {
        self.members.clear();
        for member in &status.members {
            let Some(bay) = member.name.as_deref().map(Bay::named) else {
                continue;
            };
            self.members.push(bay);
            self.charged.extend((member.errors > 0).then_some(bay));
            let is_blamed = member.errors > 0 || member.state == MemberState::Failed;
            if (is_blamed || member.ailing.is_some()) && !self.harmed.contains(&bay) {
                fail(format_args!("a healthy drive is blamed: {member:?}"));
            }
        }
        let awaited = (status.reshaping.as_ref()).and_then(|it| it.wait) == Some(Wait::Replacement);
        if awaited && (self.replacement).is_some_and(|it| !self.harmed.contains(&it)) {
            fail("a replacement's healthy drive is called missing");
        }
        self.replacement = replacement(status).filter(|it| !self.members.contains(it));
        if status.parity < self.parity && !self.is_beyond_parity {
            fail("a parity was given up unasked");
        }
        if !status.lost_ranges.is_empty() && !self.is_beyond_parity {
            fail(format_args!(
                "within parity, {:?} are called lost",
                status.lost_ranges
            ));
        }
    }
}

/// One event's harm.
struct Blow<'a> {
    site: &'a Site,
    rng: &'a mut Rng,
}

/// Harms a member, or in a reckless world several. Tells whether any could be.
pub fn inflict(site: &Site, harm: Harm, rng: &mut Rng) -> bool {
    let mut victims = site.ledger.borrow().members.clone();
    victims.extend(site.ledger.borrow().replacement);
    victims.retain(|&bay| site.shelf.bays().drive(bay).is_plugged);
    rng.shuffle(&mut victims);
    let is_passing = matches!(harm, Harm::Stumble | Harm::Slow | Harm::Prediction);
    if !site.world.is_reckless && !is_passing {
        victims.retain(|&bay| site.ledger.borrow().can_spare(bay));
    }
    let is_local = matches!(harm, Harm::BadSectors | Harm::CorruptSectors);
    let most = if site.world.is_reckless && (is_local || harm == Harm::UnreadableData) {
        pick(rng, &[1, 2, 3, usize::MAX])
    } else {
        1
    };
    let mut blow = Blow { site, rng };
    if is_local && blow.rng.u8(..4) > 0 {
        return blow.aim(harm, &victims, most);
    }
    let struck = victims.iter().filter(|&&bay| blow.strike(harm, bay));
    struck.take(most).count() > 0
}

/// Spoils the headers, or the first row of data, of the stripes among `written`.
pub fn spoil_stripes(site: &Site, written: &[Written], rng: &mut Rng) {
    let harm = pick(rng, &[Harm::BadSectors, Harm::CorruptSectors]);
    let (row, blow) = (rng.u64(..2), Blow { site, rng });
    for header in written
        .iter()
        .filter(|it| it.structure == Structure::Header)
    {
        blow.spoil(harm, header.bay, header.block + row..header.block + row + 1);
    }
}

impl Blow<'_> {
    fn inject(&self, bay: Bay, fault: Fault) {
        tell(format_args!("    {bay:?}: {fault}"));
        self.site.shelf.emulator(bay).inject(fault).unwrap();
    }

    fn sectors(&self, bay: Bay) -> u64 {
        BLOCK / u64::from(self.site.shelf.emulator(bay).config().sector.logical())
    }

    fn spoil(&self, harm: Harm, bay: Bay, blocks: Range<u64>) {
        let sectors = self.sectors(bay);
        let (lba, blocks) = (Lba(blocks.start * sectors), blocks.count() as u64 * sectors);
        let ledger = &mut self.site.ledger.borrow_mut();
        ledger.weaken(bay);
        let process = self.site.shelf.process();
        ledger.spoiled_under = Some(process);
        if matches!(harm, Harm::BadSectors | Harm::Unreadable) {
            return self.inject(bay, Fault::Unreadable { lba, blocks });
        }
        ledger.has_silent_harm = true;
        (self.site.shelf.bays().drive(bay).corrupt_since).get_or_insert(process);
        self.inject(bay, Fault::Corrupt { lba, blocks });
    }

    /// Spoils copies of one structure that was written lately, or the rows of data below it.
    fn aim(&mut self, harm: Harm, victims: &[Bay], most: usize) -> bool {
        use Structure::{Header, Leaf, Manifest, Root, Superblock};
        let structure = pick(
            self.rng,
            &[
                Header, Header, Header, Leaf, Leaf, Manifest, Root, Superblock,
            ],
        );
        let zone_blocks = self.site.world.zone_blocks;
        let mut written = self.site.shelf.bays().written.clone();
        written.retain(|it| it.structure == structure && victims.contains(&it.bay));
        let oldest = pick(self.rng, &[1, 10, 40, 300]);
        let age = self.rng.usize(..oldest);
        let Some(&target) = written.iter().rev().take(age + 1).next_back() else {
            return false;
        };
        let is_copy = |it: &Written| {
            let is_same_row = it.block % zone_blocks == target.block % zone_blocks;
            it.stamp == target.stamp && (is_same_row || structure == Root)
        };
        let copies: BTreeSet<_> = (written.iter().filter(|it| is_copy(it)))
            .map(|it| (it.bay, it.block))
            .collect();
        let mut bays = victims.to_vec();
        bays.retain(|bay| copies.iter().any(|(other, _)| other == bay));
        // Too many drives without a superblock leave no array to open. The tests of salvage cover that.
        if structure == Superblock && self.site.world.is_reckless {
            return false;
        }
        bays.truncate(most);
        let (skipped, length) = match structure {
            Header => (
                pick(self.rng, &[0, 0, 1, 2]),
                pick(self.rng, &[1, 1, 2, 8, 200]),
            ),
            Leaf | Manifest => (0, pick(self.rng, &[1, 1, 4])),
            Root | Superblock => (0, 1),
        };
        for (bay, block) in copies.into_iter().filter(|(bay, _)| bays.contains(bay)) {
            // The last block of a zone may be a superblock.
            let last = (block / zone_blocks + 1) * zone_blocks - 1;
            let start = (block + skipped).min(last - 1).max(block);
            self.spoil(harm, bay, start..(start + length).min(last).max(start + 1));
        }
        count(format_args!("harm aimed at a {structure:?}"));
        true
    }

    /// Tells whether the drive can be harmed in that way.
    fn strike(&mut self, harm: Harm, bay: Bay) -> bool {
        let (site, zone_blocks) = (self.site, self.site.world.zone_blocks);
        let emulator = site.shelf.emulator(bay);
        let zones = zone_blocks..emulator.config().size / BLOCK - 1;
        match harm {
            Harm::Unplug | Harm::Brownout => {
                tell(format_args!("    {bay:?}"));
                if harm == Harm::Unplug {
                    site.shelf.bays().unplug(bay);
                }
                if harm == Harm::Brownout || self.rng.bool() {
                    emulator.power_cut(self.rng.u64(..));
                }
            }
            Harm::BadSectors | Harm::CorruptSectors => {
                for _ in 0..pick(self.rng, &[1, 4, 20]) {
                    let start = self.rng.u64(zones.clone());
                    let end = start + pick(self.rng, &[1, 1, 3, zone_blocks]);
                    self.spoil(harm, bay, start..end.min(zones.end));
                }
            }
            Harm::Unreadable | Harm::AllCorrupt => self.spoil(harm, bay, zones),
            Harm::UnreadableData => {
                for zone in zones_in_use(site, bay, |kind| kind == "data") {
                    let blocks = zone * zone_blocks..(zone + 1) * zone_blocks - 1;
                    self.spoil(Harm::Unreadable, bay, blocks);
                }
            }
            Harm::BadZones => return self.fail_zones(bay),
            Harm::Lie => {
                let distance = self.rng.i64(1..3 * zone_blocks.cast_signed());
                let shift = pick(self.rng, &[-1, 1]) * distance * self.sectors(bay).cast_signed();
                let lies = [
                    Mishap::Lost,
                    Mishap::Lost,
                    Mishap::Ignored,
                    Mishap::Corrupted,
                    Mishap::Deferred,
                    Mishap::Shifted(shift),
                ];
                let fault = Fault::one_write(self.rng.u32(..30), pick(self.rng, &lies));
                self.inject(bay, fault);
                site.ledger.borrow_mut().has_silent_harm = true;
            }
            // With no parity left, a drive that hangs is dropped, and the array stays down.
            Harm::HungSectors if site.world.is_reckless => return false,
            Harm::HungSectors => {
                let (start, sectors) = (self.rng.u64(zones.clone()), self.sectors(bay));
                let blocks =
                    (zones.end - start).min(pick(self.rng, &[1, zone_blocks, u64::MAX])) * sectors;
                self.inject(
                    bay,
                    Fault::ReadTimeout {
                        lba: Lba(start * sectors),
                        blocks,
                    },
                );
            }
            Harm::Stumble | Harm::Slow | Harm::Prediction => return self.disturb(harm, bay),
        }
        site.ledger.borrow_mut().weaken(bay);
        true
    }

    /// Does what retries and patience make good, and so does not count against the parity.
    fn disturb(&mut self, harm: Harm, bay: Bay) -> bool {
        let is_stumble = |it: &Fault| {
            matches!(
                it,
                Fault::LinkError { .. } | Fault::Timeout(_) | Fault::Reissue(_)
            )
        };
        let (after, count, done) = (self.rng.u32(..30), self.rng.u32(1..4), self.rng.bool());
        let progress = [Progress::NotDone, Progress::HalfDone, Progress::Done];
        if harm == Harm::Slow {
            let slowness = Duration::from_millis(pick(self.rng, &[0, 10, 60]));
            self.site.shelf.bays().drive(bay).slowness = slowness;
        } else if harm == Harm::Prediction {
            self.inject(bay, Fault::PredictsFailure);
        } else if self
            .site
            .shelf
            .emulator(bay)
            .faults()
            .iter()
            .any(is_stumble)
        {
            return false;
        } else if self.rng.bool() {
            self.inject(bay, Fault::LinkError { after, count, done });
        } else {
            let fault: fn(Progress) -> Fault = pick(self.rng, &[Fault::Timeout, Fault::Reissue]);
            let fault = fault(pick(self.rng, &progress));
            self.inject(bay, fault);
        }
        self.site.ledger.borrow_mut().harmed.insert(bay);
        true
    }

    /// Makes one zone, a twentieth of them, a half or all the free ones read-only or offline,
    /// or has a head fail.
    fn fail_zones(&mut self, bay: Bay) -> bool {
        let config = self.site.shelf.emulator(bay).config().clone();
        let Some(conventional) = config.conventional_zones else {
            return false;
        };
        let may_hit_superblocks = {
            let ledger = self.site.ledger.borrow();
            // A checkpoint needs a drive that takes writes, whichever others are gone.
            let others = ledger.with_bad_zones.iter().filter(|&&other| other != bay);
            if others.count() + 1 + ledger.parity >= ledger.members.len() {
                return false;
            }
            !self.site.world.is_reckless && self.rng.u8(..8) == 0
        };
        let count = config.size / BLOCK / self.site.world.zone_blocks;
        let mut zones: Vec<_> = (0..count).collect();
        zones.retain(|&zone| may_hit_superblocks || (zone != 0 && zone != conventional - 1));
        self.rng.shuffle(&mut zones);
        // A head has every twentieth zone.
        let head = zones
            .iter()
            .map(|zone| zone % 20)
            .find(|&head| head != 0 && head != (conventional - 1) % 20);
        match self.rng.u8(..6) {
            5 => {
                head.inspect(|&head| self.inject(bay, Fault::LostHead(HeadId(head as u32 + 1))));
                zones.clear();
            }
            0 => zones.truncate(1),
            1 => zones.truncate(zones.len().div_ceil(20)),
            2 => zones.truncate(zones.len() / 2),
            _ => {
                let used = zones_in_use(self.site, bay, |_| true);
                zones.retain(|zone| !used.contains(zone));
            }
        }
        let fault: fn(u64) -> Fault = pick(self.rng, &[Fault::ReadOnlyZone, Fault::OfflineZone]);
        let ledger = &mut self.site.ledger.borrow_mut();
        ledger.weaken(bay);
        ledger.with_bad_zones.insert(bay);
        zones.into_iter().for_each(|it| self.inject(bay, fault(it)));
        true
    }
}

/// The array's metadata as it is on the drives now. This takes no time, and they do not notice.
pub fn dump(site: &Site) -> serde_json::Value {
    let disk = |&bay: &Bay| {
        let drive = site.shelf.emulator(bay).fork().drive().ok()?;
        Some(Disk::new(bay.name(), drive))
    };
    let disks: Vec<_> = site.shelf.with_plug(true).iter().filter_map(disk).collect();
    let mut options = OpenOptions::default();
    options.serial = true;
    serde_json::to_value(Array::dump(&disks, &options, &DumpOptions::default())).unwrap()
}

/// The zones of a drive that held anything at the last checkpoint, in segments of some kinds.
fn zones_in_use(site: &Site, bay: Bay, counts: fn(&serde_json::Value) -> bool) -> BTreeSet<u64> {
    let (dump, name) = (dump(site), bay.name());
    let all = |list: &serde_json::Value| list.as_array().cloned().unwrap_or_default();
    let drive = all(&dump["drives"])
        .into_iter()
        .find(|it| it["name"] == name);
    let slot = drive.unwrap_or_default()["slot"].clone();
    let segments = all(&dump["log"]["segments"]).into_iter();
    let columns = (segments.filter(|it| it["rows"] != 0 && counts(&it["kind"])))
        .flat_map(|it| all(&it["columns"]));
    let own = columns.filter(|column| column["slot"] == slot);
    own.filter_map(|it| Some(it["number"].as_u64()? + 1))
        .collect()
}
